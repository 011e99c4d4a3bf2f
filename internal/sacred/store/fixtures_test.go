package store

import (
	"database/sql"
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// Each fixture was written at its schema version and must never be made again: they stand for the stores in the field.
func TestStoresOfEveryVersionOpen(t *testing.T) {
	for version := 1; version <= len(migrations); version++ {
		for kind, key := range map[string]string{"plain": "", "encrypted": testKey} {
			file := fmt.Sprintf("v%d-%s.db", version, kind)
			fixture := func(t *testing.T) string {
				return peers.WriteFile(t, file, readFile(t, filepath.Join("testdata", file)))
			}
			t.Run(file+"/sqlite", func(t *testing.T) { checkFixture(t, mustOpen(t, fixture(t), key), version) })
			t.Run(file+"/postgres", func(t *testing.T) {
				checkFixture(t, mustOpen(t, loadIntoPostgres(t, fixture(t), version), key), version)
			})
		}
	}
}

func checkFixture(t *testing.T, s *Store, version int) {
	alice := logIn(t, s, "alice", "verifier of alice")
	stamp := wantBody(t, s, alice, "laptop", "<TimeToLive>60</TimeToLive>")
	if stamp.Format(time.RFC3339Nano) != "2026-01-02T03:04:05.678Z" {
		t.Errorf("Modified = %v", stamp)
	}
	want(t, put(t, s, alice, "laptop", "new", stamp), nil)
	_, _, err := s.Secrets(t.Context(), "locked")
	want(t, err, ErrLocked)
	want(t, s.CreateAccount(t.Context(), newAccount("invited", "FIXTURE")), nil)

	state, secret := "", decoySecret(t, s)
	if version >= 2 {
		if state = "md5 499 ke1235:3712dcb4aa5316c1"; secret != "the fixture's secret" {
			t.Errorf("the secret is %q", secret)
		}
	}
	want(t, s.AdvanceOTP(t.Context(), wantOTP(t, s, "alice", state), state, "next"), nil)
	wantOTP(t, s, "alice", "next")
}

// loadIntoPostgres copies a fixture's rows, as they are, into the schema of its version.
func loadIntoPostgres(t *testing.T, path string, version int) (location string) {
	location = peers.Postgres(t)
	to, err := open(t.Context(), Options{Location: location, Create: true}, migrations[:version])
	want(t, err, nil)
	defer to.Close()
	_, err = to.db.Exec(`DELETE FROM sacred_store`)
	want(t, err, nil)
	from, err := sql.Open("sqlite", path)
	want(t, err, nil)
	defer from.Close()
	for _, table := range []string{"sacred_store", "sacred_accounts", "sacred_credentials", "sacred_invitations"} {
		rows, err := from.Query(`SELECT * FROM ` + table)
		want(t, err, nil)
		columns, err := rows.ColumnTypes()
		want(t, err, nil)
		for rows.Next() {
			values, places := make([]any, len(columns)), make([]string, len(columns))
			for i, column := range columns {
				if values[i], places[i] = new(string), fmt.Sprint("$", i+1); column.DatabaseTypeName() == "BYTEA" {
					values[i] = new([]byte)
				}
			}
			want(t, rows.Scan(values...), nil)
			_, err = to.db.Exec(`INSERT INTO `+table+` VALUES (`+strings.Join(places, ", ")+`)`, values...)
			want(t, err, nil)
		}
		want(t, rows.Err(), nil)
	}
	return location
}
