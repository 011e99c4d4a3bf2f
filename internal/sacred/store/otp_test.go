package store

import (
	"bytes"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
)

func wantOTP(t *testing.T, s *Store, name, state string) Grant {
	t.Helper()
	secrets, grant, err := s.Secrets(t.Context(), name)
	if err != nil || secrets.OTP != state {
		t.Fatalf("the OTP state of %s = %q, %v; want %q", name, secrets.OTP, err, state)
	}
	return grant
}

func decoySecret(t *testing.T, s *Store) string {
	t.Helper()
	secret, err := s.DecoySecret(t.Context())
	if err != nil || len(secret) < 16 {
		t.Errorf("the secret is %q, %v", secret, err)
	}
	return string(secret)
}

func TestWhatBecomesOfASequence(t *testing.T) {
	onAll(t, func(t *testing.T, s *Store) {
		ctx := t.Context()
		grant, err := s.ChangeSecrets(ctx, signUp(t, s, "alice"), nil, new("first"))
		want(t, err, nil)
		logIn(t, s, "alice", "verifier of alice")
		grant, err = s.ChangeSecrets(ctx, grant, []byte("new"), nil)
		want(t, err, nil)
		want(t, s.AdvanceOTP(ctx, grant, "first", "second"), nil)
		want(t, s.AdvanceOTP(ctx, grant, "first", "second"), errOTPUsed)
		if accounts, err := s.Accounts(ctx); err != nil || !accounts[0].OTP {
			t.Errorf("got %v, %v", accounts, err)
		}

		want(t, s.Reset(ctx, "alice", func(string) []byte { return []byte("reset") }, ""), nil)
		wantOTP(t, s, "alice", "")
		want(t, s.Reset(ctx, "alice", func(string) []byte { return nil }, "third"), nil)
		logIn(t, s, "alice", "")
		_, err = s.ChangeSecrets(ctx, wantOTP(t, s, "alice", "third"), nil, new(""))
		want(t, err, nil)
		if accounts, err := s.Accounts(ctx); err != nil || accounts[0].OTP {
			t.Errorf("got %v, %v", accounts, err)
		}

		want(t, s.CreateAccount(ctx, NewAccount{Name: "bob", OTP: "first"}), nil)
		want(t, s.RemoveOwnAccount(ctx, wantOTP(t, s, "bob", "first")), nil)
		signUp(t, s, "bob")
		wantOTP(t, s, "bob", "")
	})
}

func TestServersAgreeOnTheSecretAndOneAdvancesASequence(t *testing.T) {
	onBoth(t, func(t *testing.T, location string) {
		stores := []*Store{mustOpen(t, location, testKey), mustOpen(t, location, testKey), mustOpen(t, location, testKey)}
		want(t, stores[0].CreateAccount(t.Context(), NewAccount{Name: "alice", OTP: "0"}), nil)
		secrets := make([]string, len(stores))
		for step := range 5 {
			grant := wantOTP(t, stores[0], "alice", fmt.Sprint(step))
			var racers sync.WaitGroup
			var winners atomic.Int64
			for i, s := range stores {
				racers.Go(func() {
					secrets[i] = decoySecret(t, s)
					if err := s.AdvanceOTP(t.Context(), grant, fmt.Sprint(step), fmt.Sprint(step+1)); err == nil {
						winners.Add(1)
					} else if !errors.Is(err, errOTPUsed) {
						t.Error(err)
					}
				})
			}
			if racers.Wait(); winners.Load() != 1 || secrets[0] != secrets[1] || secrets[0] != secrets[2] {
				t.Fatalf("%d winners, and the secrets %q", winners.Load(), secrets)
			}
		}
	})
}

func TestSequencesAreSealedAndRestored(t *testing.T) {
	onBoth(t, func(t *testing.T, location string) {
		s, path := mustOpen(t, location, testKey), sqlitePath(t)
		want(t, s.CreateAccount(t.Context(), NewAccount{Name: "alice", OTP: "her state"}), nil)
		signUp(t, s, "bob")
		secret := decoySecret(t, s)
		want(t, s.Backup(t.Context(), path), nil)
		if file := readFile(t, path); bytes.Contains(file, []byte("her state")) || bytes.Contains(file, []byte(secret)) {
			t.Error("stored in the clear")
		}
		onAll(t, func(t *testing.T, restored *Store) {
			want(t, restored.Restore(t.Context(), mustOpen(t, path, testKey)), nil)
			wantOTP(t, restored, "alice", "her state")
			wantOTP(t, restored, "bob", "")
			if decoySecret(t, restored) != secret {
				t.Error("the secret has changed")
			}
		})

		_, err := s.db.Exec(`UPDATE sacred_accounts SET otp = (SELECT otp FROM sacred_accounts WHERE name = 'alice')`)
		want(t, err, nil)
		_, _, err = s.Secrets(t.Context(), "bob")
		wantText(t, err, "does not decrypt")
	})
}
