package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"
)

const (
	fileMode       = 0o600
	connectTimeout = 10 * time.Second
	busyTimeout    = 10 * time.Second
)

// dialect holds all that differs between the databases.
type dialect struct {
	writers         int      // transactions that can usefully write at once
	beforeWrite     []string // start every writing transaction
	beforeMigration []string // keep other processes from migrating at the same time
	// cachesStatements says that the driver prepares them itself, unless the URL forbids that for a pooler's sake.
	cachesStatements bool
	// countTables finds our version table, and tables that show the database to be somebody else's.
	countTables string
	opened      func(context.Context) error // runs once the store is known to be ours
}

// passwordInPath finds a password with a bare slash, whose rest would pass for the database's name.
var passwordInPath = regexp.MustCompile(`^\w+://[^/?]*/[^?]*@`)

func (s *Store) connectPostgres(location string) error {
	config, err := pgx.ParseConfig(location)
	if err != nil || passwordInPath.MatchString(location) {
		// The parser's message may quote the password.
		return errors.New("the store's URL is not valid, or names a file that cannot be read: " +
			"write postgres://user:password@host:5432/database?sslmode=verify-full, with the password percent-encoded")
	}
	if config.ConnectTimeout == 0 {
		config.ConnectTimeout = connectTimeout
	}
	s.db = stdlib.OpenDB(*config)
	s.name = fmt.Sprintf("postgres://%s:%d/%s", config.Host, config.Port, config.Database)
	s.dialect = dialect{
		writers: maxConnections / 2, // the rest stay free for logins
		beforeWrite: []string{
			`SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'`,
		},
		cachesStatements: true,
		beforeMigration:  []string{`SELECT pg_advisory_xact_lock(3767, 1118)`},
		countTables: `SELECT count(*), 0 FROM pg_catalog.pg_tables
			WHERE tablename = 'sacred_store' AND schemaname = ANY (current_schemas(false))`,
		opened: func(context.Context) error { return nil },
	}
	return nil
}

func (s *Store) connectSQLite(path string, create bool) error {
	path, err := filepath.Abs(path)
	if err != nil {
		return err
	}
	info, err := os.Stat(path)
	switch missing := errors.Is(err, fs.ErrNotExist); {
	case missing && !create:
		return fmt.Errorf("store %s: %w", path, ErrNoStore)
	case missing:
		if err := createPrivate(path); err != nil && !errors.Is(err, fs.ErrExist) {
			return fmt.Errorf("cannot create the store: %w", err)
		}
	case err != nil:
		return err
	case !info.Mode().IsRegular():
		return fmt.Errorf("store %s: not a file: name a file such as sacred.db", path)
	}
	source := url.URL{
		Scheme: "file",
		Path:   "/" + strings.TrimPrefix(filepath.ToSlash(path), "/"),
		RawQuery: url.Values{
			"mode":    {"rw"},
			"_txlock": {"immediate"},
			"_pragma": {
				fmt.Sprintf("busy_timeout(%d)", busyTimeout.Milliseconds()),
				"synchronous(FULL)", "fullfsync(1)", "foreign_keys(1)", "secure_delete(1)",
			},
		}.Encode(),
	}
	s.name = path
	s.dialect = dialect{
		writers:     1,
		countTables: `SELECT count(*) FILTER (WHERE name = 'sacred_store'), count(*) FROM sqlite_schema`,
		opened:      func(ctx context.Context) error { return s.prepareFile(ctx, path) },
	}
	s.db, err = sql.Open("sqlite", source.String())
	return err
}

// createPrivate makes an empty file, whose mode SQLite copies to its journals. It never opens an
// existing one: closing that would drop the locks that this process holds on it.
func createPrivate(path string) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, fileMode)
	if err != nil {
		return err
	}
	return file.Close()
}

// prepareFile makes a copied-in file private, and lets readers and a writer work side by side.
func (s *Store) prepareFile(ctx context.Context, path string) error {
	for _, suffix := range []string{"", "-wal", "-shm"} {
		info, err := os.Stat(path + suffix)
		if err != nil || info.Mode().Perm() == fileMode {
			continue
		}
		if err := os.Chmod(path+suffix, fileMode); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("cannot make the file private: %w", err)
		}
	}
	// SQLite does not wait for other processes when it changes the journal mode.
	for deadline := time.Now().Add(busyTimeout); ; time.Sleep(10 * time.Millisecond) {
		_, err := s.db.ExecContext(ctx, `PRAGMA journal_mode = WAL`)
		failure, ok := errors.AsType[*sqlite.Error](err)
		if !ok || failure.Code()&0xff != sqlite3.SQLITE_BUSY || time.Now().After(deadline) {
			return err
		}
	}
}
