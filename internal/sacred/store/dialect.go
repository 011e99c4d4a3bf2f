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
	"runtime"
	"strings"
	"time"

	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"
)

const (
	fileMode    = 0o600
	busyTimeout = 10 * time.Second
)

// dialect holds all that differs between the databases.
type dialect struct {
	writers         int      // transactions that can usefully write at once
	beforeWrite     []string // start every writing transaction
	beforeMigration []string // keep other processes from migrating at the same time
	emptyWrite      []string // change nothing, and fail where a write would
	prepares        bool     // a prepared statement lasts; behind a pooler it would not
	// countTables finds our version table, and tables that show the database to be somebody else's.
	countTables string
	opened      func(context.Context) error // runs once the store is known to be ours
	// mend does what it can about a failure, and reports whether trying again may now help.
	mend func(context.Context, error) bool
	// fix says what the operator can do about a failure, or "".
	fix func(error) string
}

func (s *Store) connectSQLite(options Options) error {
	path, err := filepath.Abs(options.Location)
	if err != nil {
		return err
	}
	info, err := os.Stat(path)
	switch missing := errors.Is(err, fs.ErrNotExist); {
	case missing && !options.Create:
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
	query := url.Values{
		"mode":    {"rw"},
		"_txlock": {"immediate"},
		"_pragma": {
			fmt.Sprintf("busy_timeout(%d)", busyTimeout.Milliseconds()),
			"synchronous(FULL)", "fullfsync(1)", "foreign_keys(1)", "secure_delete(1)",
		},
	}
	if options.ReadOnly {
		query = readOnlyQuery(path)
	}
	source := url.URL{Scheme: "file", Path: "/" + strings.TrimPrefix(filepath.ToSlash(path), "/"), RawQuery: query.Encode()}
	s.name = path
	s.dialect = dialect{
		writers:     1,
		prepares:    true,
		countTables: `SELECT count(*) FILTER (WHERE name = 'sacred_store'), count(*) FROM sqlite_schema`,
		opened:      func(ctx context.Context) error { return s.prepareFile(ctx, path) },
		mend:        func(context.Context, error) bool { return false },
		fix:         func(err error) string { return sqliteFix(err, options.ReadOnly) },
	}
	s.db, err = sql.Open("sqlite", source.String())
	return err
}

// readOnlyQuery opens a file without writing to it or beside it. SQLite would otherwise make
// a write-ahead log and its index even to read, which fails in a read-only folder.
func readOnlyQuery(path string) url.Values {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	exists := func(suffix string) bool {
		_, err := os.Stat(path + suffix)
		return err == nil
	}
	switch {
	case !exists("-wal"): // Nobody has it open, and the file is the whole store.
		return url.Values{"mode": {"ro"}, "immutable": {"1"}}
	case !exists("-shm") && runtime.GOOS != "windows": // A copy of a running store. Without locks, the index is kept in memory.
		return url.Values{"mode": {"ro"}, "vfs": {"unix-none"}, "_pragma": {"locking_mode(EXCLUSIVE)"}}
	}
	return url.Values{"mode": {"ro"}, "_pragma": {fmt.Sprintf("busy_timeout(%d)", busyTimeout.Milliseconds())}}
}

func sqliteFix(err error, readOnly bool) string {
	failure, ok := errors.AsType[*sqlite.Error](err)
	switch {
	case !ok:
	case failure.Code()&0xff == sqlite3.SQLITE_CANTOPEN && readOnly:
		return "this user must be able to read the file"
	case failure.Code()&0xff == sqlite3.SQLITE_CANTOPEN, failure.Code()&0xff == sqlite3.SQLITE_READONLY:
		return "this user must be able to write to the file and to its folder"
	}
	return ""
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
