package store

import (
	"bytes"
	"errors"
	"fmt"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(peers.Suite(m)) }

const (
	testKey  = "a test key that protects nothing: 1"
	otherKey = "a test key that protects nothing: 2"
)

func sqlitePath(t testing.TB) string { return filepath.Join(t.TempDir(), "a store?#%.db") }

// onBoth runs a test on a fresh location in each database.
func onBoth(t *testing.T, test func(t *testing.T, location string)) {
	t.Run("sqlite", func(t *testing.T) { test(t, sqlitePath(t)) })
	t.Run("postgres", func(t *testing.T) { test(t, peers.Postgres(t)) })
}

// onAll runs a test on each database, plain and encrypted.
func onAll(t *testing.T, test func(t *testing.T, s *Store)) {
	for name, key := range map[string]string{"plain": "", "encrypted": testKey} {
		t.Run(name, func(t *testing.T) {
			onBoth(t, func(t *testing.T, location string) { test(t, mustOpen(t, location, key)) })
		})
	}
}

func mustOpen(t *testing.T, location, key string) *Store {
	t.Helper()
	s, err := Open(t.Context(), Options{Location: location, Key: key, Create: true})
	want(t, err, nil)
	t.Cleanup(func() { s.Close() })
	return s
}

func want(t *testing.T, got, expected error) {
	t.Helper()
	if !errors.Is(got, expected) {
		t.Fatalf("got error %v, want %v", got, expected)
	}
}

func newAccount(name, invitation string) NewAccount {
	return NewAccount{Name: name, Realm: "realm", Verifier: []byte("verifier of " + name), Invitation: invitation}
}

func signUp(t *testing.T, s *Store, name string) Grant {
	t.Helper()
	want(t, s.CreateAccount(t.Context(), newAccount(name, "")), nil)
	return logIn(t, s, name, "verifier of "+name)
}

func logIn(t *testing.T, s *Store, name, verifier string) Grant {
	t.Helper()
	stored, grant, err := s.Secrets(t.Context(), name)
	if err != nil || string(stored.Verifier) != verifier {
		t.Fatalf("verifier of %s = %q, %v; want %q", name, stored, err, verifier)
	}
	return grant
}

func put(t *testing.T, s *Store, grant Grant, selector, body string, replaces time.Time) error {
	return s.Put(t.Context(), grant, Credential{Selector: selector, Modified: replaces, Body: []byte(body)})
}

// wantBody returns the credential's Modified.
func wantBody(t *testing.T, s *Store, grant Grant, selector, body string) time.Time {
	t.Helper()
	got, err := s.Get(t.Context(), grant, selector)
	if err != nil || len(got) != 1 || string(got[0].Body) != body {
		t.Fatalf("Get(%q) = %q, %v; want %q", selector, got, err, body)
	}
	return got[0].Modified
}

func TestCompareAndSwapWhileTheClockStandsOrGoesBack(t *testing.T) {
	onAll(t, func(t *testing.T, s *Store) {
		now := time.Now()
		s.now = func() time.Time { return now }
		alice := signUp(t, s, "alice")
		want(t, put(t, s, alice, "key", "one", time.Time{}), nil)
		first := wantBody(t, s, alice, "key", "one")
		if first.UnixMilli() != now.UnixMilli() {
			t.Errorf("Modified = %v, want %v", first, now)
		}
		want(t, put(t, s, alice, "key", "blind", time.Time{}), ErrStale)
		want(t, put(t, s, alice, "key", "two", first), nil)
		want(t, put(t, s, alice, "key", "late", first), ErrStale)
		want(t, s.Delete(t.Context(), alice, "key", &first), ErrStale)
		second := wantBody(t, s, alice, "key", "two")

		now = now.Add(-time.Hour)
		want(t, s.Delete(t.Context(), alice, "key", &second), nil)
		want(t, s.Delete(t.Context(), alice, "key", nil), ErrNoCredential)
		want(t, put(t, s, alice, "key", "", first), nil)
		if third := wantBody(t, s, alice, "key", ""); !third.After(second) {
			t.Errorf("Modified went from %v to %v", second, third)
		}
	})
}

func TestAccountsAreApart(t *testing.T) {
	onAll(t, func(t *testing.T, s *Store) {
		alice, other := signUp(t, s, "alice"), signUp(t, s, "Alice")
		want(t, s.CreateAccount(t.Context(), newAccount("alice", "")), ErrNameTaken)
		for _, selector := range []string{"é", "007", "7"} {
			want(t, put(t, s, alice, selector, "\x00\xff"+selector, time.Time{}), nil)
		}
		_, err := s.Get(t.Context(), other, "7")
		want(t, err, ErrNoCredential)
		want(t, s.DeleteAll(t.Context(), other), nil)
		all, err := s.Get(t.Context(), alice, "")
		if err != nil || len(all) != 3 || all[0].Selector != "007" || string(all[2].Body) != "\x00\xffé" {
			t.Fatalf("got %q, %v", all, err)
		}
		accounts, err := s.Accounts(t.Context())
		if err != nil || len(accounts) != 2 || accounts[0].Credentials != 0 || accounts[1].Credentials != 3 {
			t.Fatalf("got %v, %v", accounts, err)
		}
		want(t, s.CheckRealm(t.Context(), "realm"), nil)
		wantText(t, s.CheckRealm(t.Context(), "other"), `only in the realm "realm"`)

		want(t, s.RemoveOwnAccount(t.Context(), alice), nil)
		var left int
		want(t, s.db.QueryRow(`SELECT count(*) FROM sacred_credentials`).Scan(&left), nil)
		if left != 0 {
			t.Errorf("%d credentials outlived their account", left)
		}
	})
}

func TestGrantsLapse(t *testing.T) {
	onAll(t, func(t *testing.T, s *Store) {
		ctx := t.Context()
		for name, event := range map[string]func(name string, grant Grant){
			"removed": func(name string, _ Grant) { want(t, s.RemoveAccount(ctx, name), nil) },
			"made again": func(name string, _ Grant) {
				want(t, s.RemoveAccount(ctx, name), nil)
				signUp(t, s, name)
			},
			"locked for a while": func(name string, _ Grant) {
				want(t, s.SetLocked(ctx, name, true), nil)
				_, _, err := s.Secrets(ctx, name)
				want(t, err, ErrLocked)
				want(t, s.SetLocked(ctx, name, false), nil)
				logIn(t, s, name, "verifier of "+name)
			},
			"reset": func(name string, _ Grant) {
				want(t, s.Reset(ctx, name, func(realm string) []byte { return []byte("new in " + realm) }, ""), nil)
				logIn(t, s, name, "new in realm")
			},
			"changed": func(name string, grant Grant) {
				renewed, err := s.ChangeSecrets(ctx, grant, []byte("new"), nil)
				want(t, err, nil)
				want(t, s.DeleteAll(ctx, renewed), nil)
				logIn(t, s, name, "new")
			},
		} {
			grant := signUp(t, s, name)
			event(name, grant)
			_, getErr := s.Get(ctx, grant, "")
			_, changeErr := s.ChangeSecrets(ctx, grant, []byte("stolen"), nil)
			for i, err := range []error{
				getErr, changeErr, put(t, s, grant, "a", "b", time.Time{}), s.Delete(ctx, grant, "a", nil),
				s.DeleteAll(ctx, grant), s.RemoveOwnAccount(ctx, grant), s.AdvanceOTP(ctx, grant, "", "stolen"),
			} {
				if !errors.Is(err, ErrRevoked) {
					t.Errorf("%s: operation %d: got %v", name, i, err)
				}
			}
		}
		want(t, s.SetLocked(ctx, "nobody", true), ErrNoAccount)
		want(t, s.RemoveAccount(ctx, "nobody"), ErrNoAccount)
		want(t, s.Reset(ctx, "nobody", nil, ""), ErrNoAccount)
	})
}

func TestInvitations(t *testing.T) {
	onBoth(t, func(t *testing.T, location string) {
		s, ctx := mustOpen(t, location, ""), t.Context()
		invite := func(name string) string {
			token, err := s.Invite(ctx, name, time.Hour)
			want(t, err, nil)
			return token
		}
		anybody, bob, late := invite(""), invite("bob"), invite("")
		signUp(t, s, "taken")
		_, err := s.Invite(ctx, "taken", time.Hour)
		want(t, err, ErrNameTaken)
		want(t, s.CreateAccount(ctx, newAccount("taken", "guess")), ErrBadInvitation)
		want(t, s.CreateAccount(ctx, newAccount("taken", anybody)), ErrNameTaken)
		want(t, s.CreateAccount(ctx, newAccount("alice", anybody)), nil)
		want(t, s.CreateAccount(ctx, newAccount("carol", anybody)), ErrBadInvitation)
		want(t, s.CreateAccount(ctx, newAccount("carol", bob)), ErrBadInvitation)
		want(t, s.CreateAccount(ctx, newAccount("bob", bob)), nil)
		s.now = func() time.Time { return time.Now().Add(time.Hour) }
		want(t, s.CreateAccount(ctx, newAccount("carol", late)), ErrBadInvitation)
	})
}

func TestAccountLimits(t *testing.T) {
	onBoth(t, func(t *testing.T, location string) {
		s := mustOpen(t, location, "")
		alice := signUp(t, s, "alice")
		_, err := s.db.Exec(`WITH RECURSIVE n(i) AS (SELECT 2 UNION ALL SELECT i + 1 FROM n WHERE i < $2)
			INSERT INTO sacred_credentials SELECT $1, CAST(i AS TEXT), 0, 0, '' FROM n`, alice.account, MaxCredentials)
		want(t, err, nil)
		want(t, put(t, s, alice, "last", "fits", time.Time{}), nil)
		want(t, put(t, s, alice, "more", "", time.Time{}), ErrAccountFull)
		stamp := wantBody(t, s, alice, "last", "fits")
		_, err = s.db.Exec(`UPDATE sacred_credentials SET size = $1 WHERE selector = '2'`, MaxAccountBytes-5)
		want(t, err, nil)
		want(t, put(t, s, alice, "last", "123456", stamp), ErrAccountFull)
		want(t, put(t, s, alice, "last", "12345", stamp), nil)
	})
}

// Each racer has a Store of its own, as servers that share a database do.
func TestRacesHaveOneWinner(t *testing.T) {
	onBoth(t, func(t *testing.T, location string) {
		stores := make([]*Store, 6)
		race := func(loss error, attempt func(i int) error) (winners []int) {
			results := make([]error, len(stores))
			var racers sync.WaitGroup
			for i := range stores {
				racers.Go(func() { results[i] = attempt(i) })
			}
			racers.Wait()
			for i, err := range results {
				if err == nil {
					winners = append(winners, i)
				} else {
					want(t, err, loss)
				}
			}
			if loss != nil && len(winners) != 1 {
				t.Fatalf("winners: %v", winners)
			}
			return winners
		}
		race(nil, func(i int) (err error) {
			if stores[i], err = Open(t.Context(), Options{Location: location, Key: testKey, Create: true}); err == nil {
				t.Cleanup(func() { stores[i].Close() })
			}
			return err
		})
		token, err := stores[0].Invite(t.Context(), "", time.Hour)
		want(t, err, nil)
		race(ErrBadInvitation, func(i int) error { return stores[i].CreateAccount(t.Context(), newAccount(fmt.Sprint(i), token)) })
		race(ErrNameTaken, func(i int) error { return stores[i].CreateAccount(t.Context(), newAccount("alice", "")) })
		alice := logIn(t, stores[0], "alice", "verifier of alice")
		var stamp time.Time
		for range 5 {
			winner := race(ErrStale, func(i int) error { return put(t, stores[i], alice, "key", fmt.Sprint(i), stamp) })[0]
			stamp = wantBody(t, stores[0], alice, "key", fmt.Sprint(winner))
		}
	})
}

func TestEncryptionAtRest(t *testing.T) {
	onBoth(t, func(t *testing.T, location string) {
		s := mustOpen(t, location, testKey)
		alice := signUp(t, s, "alice")
		signUp(t, s, "bob")
		want(t, put(t, s, alice, "key", "a private key", time.Time{}), nil)
		var verifier, body []byte
		want(t, s.db.QueryRow(`SELECT verifier, body FROM sacred_accounts JOIN sacred_credentials ON account = id`).Scan(&verifier, &body), nil)
		if bytes.Contains(verifier, []byte("verifier")) || bytes.Contains(body, []byte("private")) {
			t.Errorf("stored in the clear: %q, %q", verifier, body)
		}
		_, err := s.db.Exec(`UPDATE sacred_accounts SET verifier = $1 WHERE name = 'bob'`, verifier)
		want(t, err, nil)
		_, _, err = s.Secrets(t.Context(), "bob")
		wantText(t, err, "does not decrypt")

		for key, expected := range map[string]error{"": ErrKeyNeeded, otherKey: ErrWrongKey} {
			_, err := Open(t.Context(), Options{Location: location, Key: key})
			want(t, err, expected)
		}
	})
	plain := sqlitePath(t)
	mustOpen(t, plain, "")
	_, err := Open(t.Context(), Options{Location: plain, Key: testKey})
	want(t, err, ErrKeyUnneeded)
}

func TestAnInvitationHoldsItsNameAndEndsWithIt(t *testing.T) {
	onBoth(t, func(t *testing.T, location string) {
		s, ctx := mustOpen(t, location, ""), t.Context()
		var tokens []string
		for _, name := range []string{"bob", "bob", ""} {
			token, err := s.Invite(ctx, name, time.Hour)
			want(t, err, nil)
			tokens = append(tokens, token)
		}
		want(t, s.CreateAccount(ctx, newAccount("bob", tokens[2])), ErrNameTaken)
		want(t, s.CreateAccount(ctx, newAccount("bob", "")), ErrNameTaken)
		want(t, s.CreateAccount(ctx, newAccount("bob", tokens[0])), nil)
		want(t, s.RemoveAccount(ctx, "bob"), nil)
		want(t, s.CreateAccount(ctx, newAccount("bob", tokens[1])), ErrBadInvitation)
		want(t, s.CreateAccount(ctx, newAccount("bob", tokens[2])), nil)
	})
}

// A credential may have no payload, which decrypts to nil.
func TestAnEmptyCredentialCanBeBackedUp(t *testing.T) {
	onAll(t, func(t *testing.T, s *Store) {
		want(t, put(t, s, signUp(t, s, "alice"), "empty", "", time.Time{}), nil)
		path := sqlitePath(t)
		want(t, s.Backup(t.Context(), path), nil)
		onBoth(t, func(t *testing.T, location string) {
			restored := mustOpen(t, location, "")
			want(t, restored.Restore(t.Context(), mustOpen(t, path, s.key)), nil)
			wantBody(t, restored, logIn(t, restored, "alice", "verifier of alice"), "empty", "")
		})
	})
}
