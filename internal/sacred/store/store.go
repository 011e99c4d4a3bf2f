// Package store keeps SACRED accounts, credentials and invitations in SQLite or PostgreSQL.
// A change is on disk when its method returns nil. Several processes may share one store.
package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"
)

// Limits of a store.
const (
	MaxCredentials  = 256      // in one account
	MaxAccountBytes = 16 << 20 // in all credentials of one account
	// maxOpenAccounts is the number of accounts from which a new one needs an invitation.
	maxOpenAccounts = 100_000

	maxConnections = 8
)

// Refusal is an error that the request caused, not the database. Its text is safe to show a client.
type Refusal string

func (r Refusal) Error() string { return string(r) }

// What a store refuses.
const (
	ErrNoAccount     Refusal = "no such account"
	ErrNameTaken     Refusal = "that account name is taken"
	ErrLocked        Refusal = "the account is locked"
	ErrRevoked       Refusal = "the account was removed, locked or given a new password or OTP sequence since this login: log in again"
	ErrBadInvitation Refusal = "the invitation is unknown, used, expired or for another name"
	ErrNoCredential  Refusal = "no such credential"
	ErrStale         Refusal = "the stored credential has another LastModified: download it again"
	ErrAccountFull   Refusal = "an account holds at most 256 credentials and 16 MiB: delete some"
	ErrStoreFull     Refusal = "the server takes no more accounts without an invitation"
)

// Options say which store to open.
type Options struct {
	// Location is the path of a SQLite file, or a postgres:// URL.
	Location string
	// Key encrypts secrets and credentials: random text of at least 32 characters.
	// A store keeps the key, or the lack of one, that it was created with.
	Key string
	// Create sets up a new store if Location holds none.
	Create bool
	// ReadOnly leaves the store exactly as it is, even if its schema is older. It is then only good as the source of a Restore.
	ReadOnly bool
}

// ErrNoStore means that the location holds no store, and Options.Create was not set.
var ErrNoStore = errors.New("no store exists at that location")

// Store is safe for concurrent use.
type Store struct {
	db      *sql.DB
	secrets *sql.Stmt // secretsQuery, or nil where statements are not prepared
	name    string
	dialect dialect
	key     string
	sealer  sealer
	version int
	writers chan struct{}
	now     func() time.Time
}

// Open opens a store and brings its schema up to date. It leaves a newer one untouched.
func Open(ctx context.Context, options Options) (*Store, error) {
	s, err := open(ctx, options, migrations)
	if err != nil || !s.dialect.prepares || options.ReadOnly {
		return s, err
	}
	if s.secrets, err = s.db.PrepareContext(ctx, secretsQuery); err != nil {
		s.db.Close()
		return nil, fmt.Errorf("store %s: %w", s.name, err)
	}
	return s, nil
}

// holdsPassword finds a connection string or a mistyped URL, which messages would quote as a file's name.
var holdsPassword = regexp.MustCompile(`password=|\w\w:[^/\\]*@`)

// Check judges a store's location and key as far as it can without opening the store.
// A store that does not exist yet is no fault.
func Check(options Options) error {
	options.Create = false
	switch s, err := locate(options); {
	case errors.Is(err, ErrNoStore):
		return nil
	case err != nil:
		return err
	default:
		return s.Close()
	}
}

// locate returns a store that has not connected to its database yet.
func locate(options Options) (*Store, error) {
	sealer, err := newSealer(options.Key)
	if err != nil {
		return nil, err
	}
	s := &Store{key: options.Key, sealer: sealer, now: time.Now}
	switch scheme, _, isURL := strings.Cut(options.Location, "://"); {
	case scheme == "postgres" || scheme == "postgresql":
		err = s.connectPostgres(options.Location)
	case isURL || options.Location == "" || holdsPassword.MatchString(options.Location):
		err = errors.New("a store is the path of a SQLite file or a postgres:// URL")
	default:
		err = s.connectSQLite(options)
	}
	return s, err
}

func open(ctx context.Context, options Options, steps []migration) (*Store, error) {
	s, err := locate(options)
	if err != nil {
		return nil, err
	}
	s.version = len(steps)
	s.db.SetMaxOpenConns(maxConnections)
	s.db.SetMaxIdleConns(maxConnections)
	s.writers = make(chan struct{}, s.dialect.writers)
	if options.ReadOnly {
		err = s.keepVersion(ctx)
	} else if err = s.migrate(ctx, steps, options.Create); err == nil {
		err = s.dialect.opened(ctx)
	}
	if err != nil {
		s.db.Close()
		return nil, fmt.Errorf("store %s: %w", s.name, err)
	}
	return s, nil
}

// Close releases the database.
func (s *Store) Close() error { return s.db.Close() }

// String names the store without its password.
func (s *Store) String() string { return s.name }

// Ping reports whether the store answers and, in PostgreSQL, takes writes.
func (s *Store) Ping(ctx context.Context) error {
	return s.transact(ctx, &sql.TxOptions{ReadOnly: s.dialect.emptyWrite == nil}, func(tx *sql.Tx) error {
		if err := s.checkVersion(ctx, tx); err != nil {
			return err
		}
		return execAll(ctx, tx, s.dialect.emptyWrite)
	})
}

// read runs work on one snapshot.
func (s *Store) read(ctx context.Context, work func(*sql.Tx) error) error {
	return s.transact(ctx, &sql.TxOptions{ReadOnly: true, Isolation: sql.LevelRepeatableRead}, work)
}

// write commits work durably, unless a newer server has migrated the store meanwhile.
func (s *Store) write(ctx context.Context, work func(*sql.Tx) error) error {
	return s.writeAnyVersion(ctx, func(tx *sql.Tx) error {
		if err := s.checkVersion(ctx, tx); err != nil {
			return err
		}
		return work(tx)
	})
}

func (s *Store) writeAnyVersion(ctx context.Context, work func(*sql.Tx) error) error {
	select {
	case s.writers <- struct{}{}:
		defer func() { <-s.writers }()
	case <-ctx.Done():
		return ctx.Err()
	}
	return s.transact(ctx, &sql.TxOptions{Isolation: sql.LevelReadCommitted}, func(tx *sql.Tx) error {
		if err := execAll(ctx, tx, s.dialect.beforeWrite); err != nil {
			return err
		}
		return work(tx)
	})
}

// transact may run work twice. It never repeats a commit, which may have succeeded unseen.
func (s *Store) transact(ctx context.Context, options *sql.TxOptions, work func(*sql.Tx) error) error {
	var tx *sql.Tx
	err := s.retry(ctx, func() (err error) {
		if tx, err = s.db.BeginTx(ctx, options); err != nil {
			return err
		}
		if err = work(tx); err != nil {
			_ = tx.Rollback() // the first error says more
		}
		return err
	})
	if err != nil {
		return err
	}
	if err = tx.Commit(); err != nil {
		s.dialect.mend(ctx, err)
	}
	return err
}

// retry runs work, which must leave no trace if it fails, and once more if the dialect could mend the failure.
func (s *Store) retry(ctx context.Context, work func() error) error {
	err := work()
	if err != nil && s.dialect.mend(ctx, err) && ctx.Err() == nil {
		err = work()
	}
	if fix := s.dialect.fix(err); fix != "" && !strings.HasSuffix(err.Error(), fix) { // A restore nests two stores' work.
		return fmt.Errorf("%w; %s", err, fix)
	}
	return err
}

func execAll(ctx context.Context, tx *sql.Tx, statements []string) error {
	for _, statement := range statements {
		if _, err := tx.ExecContext(ctx, statement); err != nil {
			return err
		}
	}
	return nil
}

// changed makes a statement's result an error, which is none if it touched no row.
func changed(result sql.Result, err error, none Refusal) error {
	if err != nil {
		return err
	}
	rows, err := result.RowsAffected()
	if err == nil && rows == 0 {
		return none
	}
	return err
}

// found replaces sql.ErrNoRows.
func found(err error, none Refusal) error {
	if errors.Is(err, sql.ErrNoRows) {
		return none
	}
	return err
}
