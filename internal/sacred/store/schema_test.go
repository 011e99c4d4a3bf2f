package store

import (
	"bytes"
	"database/sql"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func wantText(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got error %v, want one with %q", err, text)
	}
}

func readFile(t *testing.T, path string) []byte {
	t.Helper()
	content, err := os.ReadFile(path)
	want(t, err, nil)
	return content
}

func TestMigration(t *testing.T) {
	onBoth(t, func(t *testing.T, location string) {
		old, options := mustOpen(t, location, testKey), Options{Location: location, Key: testKey}
		alice := signUp(t, old, "alice")
		next := migration{`CREATE TABLE sacred_next (account TEXT)`}

		_, err := open(t.Context(), options, append(slices.Clone(migrations), append(next, `NOT SQL`)))
		wantText(t, err, "migrating to schema version")
		want(t, old.Ping(t.Context()), nil)

		newer, err := open(t.Context(), options, append(slices.Clone(migrations), next))
		want(t, err, nil)
		defer newer.Close()
		logIn(t, newer, "alice", "verifier of alice")
		_, err = newer.db.Exec(`INSERT INTO sacred_next VALUES ('x')`)
		want(t, err, nil)

		wantText(t, old.Ping(t.Context()), "upgrade amqp-gw")
		wantText(t, old.DeleteAll(t.Context(), alice), "upgrade amqp-gw")
		_, err = Open(t.Context(), options)
		wantText(t, err, "upgrade amqp-gw")
	})
}

func TestForeignFilesAreRefusedUntouched(t *testing.T) {
	database := func(statement string) string {
		path := filepath.Join(t.TempDir(), "other.db")
		db, err := sql.Open("sqlite", path)
		want(t, err, nil)
		defer db.Close()
		_, err = db.Exec(statement)
		want(t, err, nil)
		return path
	}
	for path, text := range map[string]string{
		database(`CREATE TABLE sacred_store AS SELECT 99 AS version`): "version 99",
		database(`CREATE TABLE invoices (id)`):                        "another program's",
		peers.WriteFile(t, "notes", strings.Repeat("text\n", 200)):    "not a database",
	} {
		before := readFile(t, path)
		_, err := Open(t.Context(), Options{Location: path, Create: true})
		wantText(t, err, text)
		if files, _ := os.ReadDir(filepath.Dir(path)); len(files) != 1 || !bytes.Equal(before, readFile(t, path)) {
			t.Errorf("%s: the file was touched; its folder holds %v", text, files)
		}
	}
}

func TestBadLocations(t *testing.T) {
	onBoth(t, func(t *testing.T, location string) {
		_, err := Open(t.Context(), Options{Location: location})
		want(t, err, ErrNoStore)
	})
	for location, text := range map[string]string{
		"mysql://u:hunter2@localhost/db":                    "SQLite file or a postgres:// URL",
		"host=localhost password=hunter2":                   "SQLite file or a postgres:// URL",
		"postgres://u:hunter2@localhost:port/db":            "not valid",
		"postgres://u:hunter2@" + peers.FreeAddress(t) + "": "connect",
		t.TempDir(): "not a file",
	} {
		_, err := Open(t.Context(), Options{Location: location, Create: true})
		if wantText(t, err, text); strings.Contains(err.Error(), "hunter2") {
			t.Errorf("the password is in %q", err)
		}
	}
}

func TestCommitsWaitForTheDisk(t *testing.T) {
	setting := func(location, query string) (value string) {
		s := mustOpen(t, location, "")
		want(t, s.write(t.Context(), func(tx *sql.Tx) error { return tx.QueryRow(query).Scan(&value) }), nil)
		return value
	}
	if got := setting(sqlitePath(t), `PRAGMA synchronous`); got != "2" {
		t.Errorf("synchronous = %s, want 2 (FULL)", got)
	}
	if got := setting(peers.Postgres(t)+"&synchronous_commit=off", `SHOW synchronous_commit`); got != "on" {
		t.Errorf("synchronous_commit = %s", got)
	}
}

func TestFilesArePrivate(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows has no file modes")
	}
	dir := t.TempDir()
	copied := filepath.Join(dir, "copied.db")
	want(t, os.WriteFile(copied, readFile(t, "testdata/v1-plain.db"), 0o644), nil)
	signUp(t, mustOpen(t, copied, ""), "bob")
	s := mustOpen(t, filepath.Join(dir, "new.db"), "")
	signUp(t, s, "bob")
	want(t, s.Backup(t.Context(), filepath.Join(dir, "backup.db")), nil)
	files, _ := os.ReadDir(dir)
	if len(files) != 7 {
		t.Errorf("want two stores with their journals, and a backup; got %v", files)
	}
	for _, file := range files {
		if info, err := file.Info(); err != nil || info.Mode().Perm() != 0o600 {
			t.Errorf("%v, %v", info, err)
		}
	}
}

func TestBackupWhileWritingAndRestoreUnderAnotherKey(t *testing.T) {
	onAll(t, func(t *testing.T, s *Store) {
		alice := signUp(t, s, "alice")
		want(t, put(t, s, alice, "key", "kept", time.Time{}), nil)
		stamp := wantBody(t, s, alice, "key", "kept")
		signUp(t, s, "locked")
		want(t, s.SetLocked(t.Context(), "locked", true), nil)
		token, err := s.Invite(t.Context(), "", time.Hour)
		want(t, err, nil)

		path := sqlitePath(t)
		want(t, s.write(t.Context(), func(tx *sql.Tx) error {
			_, err := tx.Exec(`DELETE FROM sacred_credentials`)
			want(t, err, nil)
			return s.Backup(t.Context(), path)
		}), nil)
		wantText(t, s.Backup(t.Context(), path), "exists already")

		backup := mustOpen(t, path, s.key)
		onBoth(t, func(t *testing.T, location string) {
			restored := mustOpen(t, location, otherKey)
			want(t, restored.Restore(t.Context(), backup), nil)
			wantText(t, restored.Restore(t.Context(), backup), "has accounts already")
			if got := wantBody(t, restored, logIn(t, restored, "alice", "verifier of alice"), "key", "kept"); !got.Equal(stamp) {
				t.Errorf("Modified = %v, want %v", got, stamp)
			}
			_, _, err := restored.Secrets(t.Context(), "locked")
			want(t, err, ErrLocked)
			want(t, restored.CreateAccount(t.Context(), newAccount("bob", token)), nil)
		})
	})
}
