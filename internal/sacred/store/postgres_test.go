package store

import (
	"context"
	"fmt"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// exercise uses every kind of statement, from several connections at once.
func exercise(t *testing.T, s *Store, prefix string) {
	t.Helper()
	ctx := t.Context()
	var users sync.WaitGroup
	for i := range maxConnections {
		users.Go(func() {
			t.Run(fmt.Sprint(prefix, i), func(t *testing.T) {
				name := fmt.Sprint(prefix, i)
				decoySecret(t, s)
				token, err := s.Invite(ctx, name, time.Hour)
				want(t, err, nil)
				want(t, s.CreateAccount(ctx, newAccount(name, token)), nil)
				grant := logIn(t, s, name, "verifier of "+name)
				want(t, put(t, s, grant, "key", "body", time.Time{}), nil)
				wantBody(t, s, grant, "key", "body")
				want(t, s.AdvanceOTP(ctx, grant, "", "next"), nil)
				want(t, s.Delete(ctx, grant, "key", nil), nil)
				want(t, s.SetLocked(ctx, name, true), nil)
				want(t, s.Reset(ctx, name, func(string) []byte { return nil }, ""), nil)
				want(t, s.RemoveAccount(ctx, name), nil)
				want(t, s.Ping(ctx), nil)
			})
		})
	}
	users.Wait()
}

func TestBehindPgBouncerAndUnderAPublication(t *testing.T) {
	t.Parallel()
	direct := peers.PostgresDatabase(t)
	peers.PostgresExec(t, direct, "CREATE PUBLICATION everything FOR ALL TABLES")
	pooled := peers.StartPgBouncer(t, direct)
	startOver := func() {
		peers.PostgresExec(t, direct, "DROP TABLE sacred_store, sacred_credentials, sacred_accounts, sacred_invitations")
	}
	exercise(t, mustOpen(t, pooled, testKey), "new")
	exercise(t, mustOpen(t, pooled, testKey), "again")

	startOver()
	old, err := open(t.Context(), Options{Location: pooled, Create: true}, migrations[:1])
	want(t, err, nil)
	old.Close()
	exercise(t, mustOpen(t, pooled, ""), "migrated")

	startOver()
	restored := mustOpen(t, pooled, "")
	want(t, restored.Restore(t.Context(), mustOpen(t, peers.WriteFile(t, "backup.db", readFile(t, "testdata/v2-plain.db")), "")), nil)
	want(t, restored.Backup(t.Context(), sqlitePath(t)), nil)
	checkFixture(t, restored, 2)
}

// pingBriefly is as impatient as /readyz.
func pingBriefly(t *testing.T, s *Store) error {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
	defer cancel()
	return s.Ping(ctx)
}

func TestAStoreFollowsItsPrimary(t *testing.T) {
	t.Parallel()
	first := peers.StartPostgres(t)
	second := first.StartStandby(t)
	both := mustOpen(t, strings.Replace(first.URL, first.Address, first.Address+","+second.Address, 1), "")
	exercise(t, both, "before")
	signUp(t, both, "alice")
	one := mustOpen(t, first.URL, "")

	first.SwitchOver(t, second)
	exercise(t, both, "after")

	// What leads only to a standby still reads.
	wantText(t, one.Ping(t.Context()), "leads to no primary")
	wantText(t, one.CreateAccount(t.Context(), newAccount("bob", "")), "leads to no primary")
	logIn(t, one, "alice", "verifier of alice")
	want(t, mustOpen(t, first.URL, "").Backup(t.Context(), sqlitePath(t)), nil)

	peers.PostgresExec(t, first.URL, "SELECT pg_promote()")
	want(t, one.Ping(t.Context()), nil)
}

func TestAStoreThatCannotWriteFailsItsPing(t *testing.T) {
	t.Parallel()
	admin := peers.PostgresDatabase(t)
	s := mustOpen(t, admin, "")
	parsed, err := url.Parse(admin)
	want(t, err, nil)
	database := strings.TrimPrefix(parsed.Path, "/")
	parsed.User = url.UserPassword(database, "pw")
	peers.PostgresExec(t, admin, fmt.Sprintf(`CREATE ROLE %s LOGIN PASSWORD 'pw'; GRANT SELECT ON ALL TABLES IN SCHEMA public TO %[1]s`, database))
	reader := mustOpen(t, parsed.String(), "")
	wantText(t, reader.Ping(t.Context()), "permission denied")

	// Sessions that began read-only stay so after the setting is taken back.
	peers.PostgresExec(t, admin, "ALTER DATABASE "+database+" SET default_transaction_read_only = on")
	writable := admin + "&default_transaction_read_only=off"
	peers.PostgresExec(t, writable, "SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()")
	wantText(t, s.Ping(t.Context()), "read-only")
	peers.PostgresExec(t, writable, "ALTER DATABASE "+database+" RESET default_transaction_read_only")
	signUp(t, s, "alice")
}

func TestDeadConnectionsToPostgresAreReplacedUnnoticed(t *testing.T) {
	t.Parallel()
	direct := peers.PostgresDatabase(t)
	front := peers.StartFront(t, "127.0.0.1:0", peers.HostPort(t, direct))
	s := mustOpen(t, strings.Replace(direct, peers.HostPort(t, direct), front.Address, 1), "")
	exercise(t, s, "first")
	signUp(t, s, "alice")
	peers.PostgresExec(t, direct, "SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()")
	logIn(t, s, "alice", "verifier of alice")
	exercise(t, s, "second")

	front.Forget()
	quiet := time.Now()
	peers.Wait(t, "the connections to be idle", func() bool { return time.Since(quiet) > pingAfter })
	logIn(t, s, "alice", "verifier of alice")
}

func TestAnImpatientCallerGetsPastASilentHost(t *testing.T) {
	t.Parallel()
	direct := peers.Postgres(t)
	address := peers.HostPort(t, direct)
	first, second := peers.StartFront(t, "127.0.0.1:0", address), peers.StartFront(t, "127.0.0.1:0", address)
	s := mustOpen(t, strings.Replace(direct, address, first.Address+","+second.Address, 1), "")
	first.Silent.Store(true)
	peers.Wait(t, "the second host to serve", func() bool { return pingBriefly(t, s) == nil })
}

func TestEachFaultOfAPostgresURLGetsItsOwnHint(t *testing.T) {
	for location, text := range map[string]string{
		"postgres://u:hunter2/x@host/db":                                   "percent-encode",
		"postgres://u:%hunter2@host/db":                                    "percent-encode",
		"postgres://u:hunter2@host/db?sslmode=maybe":                       "write it like",
		"postgres://u:hunter2@host/db?sslmode=verify-full&sslrootcert=/no": "cannot be read",
	} {
		err := Check(Options{Location: location})
		if wantText(t, err, text); strings.Contains(err.Error(), "hunter2") {
			t.Errorf("the password is in %q", err)
		}
	}
}
