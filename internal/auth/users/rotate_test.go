package users

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/test/authtest"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

var everyMechanism = []string{"PLAIN", auth.SCRAM256, auth.SCRAM512}

func logIn(t *testing.T, a *auth.Authenticator, mechanism, user, password string) (auth.Identity, error) {
	if mechanism == "PLAIN" {
		return authtest.Plain(t, a, user, password)
	}
	return logInWithSCRAM(t, a, mechanism, authtest.Must(auth.SCRAMHashes[mechanism].NewClient(user, password, "")))
}

func routeOf(path string) *auth.Authenticator {
	return authtest.Route(auth.Options{Users: authtest.Must(Load(path)), Mechanisms: everyMechanism, Cache: time.Hour})
}

// The two files must open in every later release. Add to them, but change nothing that is there.
func TestBothFormatsOfTheFile(t *testing.T) {
	const in, wrong, locked, ended = "", "wrong password", "the account is locked", "the old password ended at 1999-12-31T23:59:59Z"
	before, after := routeOf("testdata/format-1.users"), routeOf("testdata/format-2.users")
	for user, c := range map[string]struct{ first, second string }{
		"plain": {in, wrong}, "open": {in, in}, "timed": {in, in}, "ended": {ended, in}, "locked": {locked, locked},
		"scram": {in, in}, "scram-ended": {ended, in}, "scram-locked": {locked, locked},
	} {
		mechanisms, admitted := everyMechanism[:1], user+" [ops]"
		if strings.HasPrefix(user, "scram") {
			mechanisms, admitted = everyMechanism, user+" []"
		}
		for _, mechanism := range mechanisms {
			for suffix, want := range map[string]string{"1": c.first, "2": c.second, "3": ""} {
				identity, err := logIn(t, after, mechanism, user, user+suffix)
				switch {
				case suffix == "3" || want != in:
					authtest.WantFailure(t, err, auth.ErrDenied, want)
				case authtest.Summary(identity, err) != admitted || (after.OldPassword(identity) != nil) != (suffix == "1" && c.second == in):
					t.Errorf("%s with %s%s: got %v, and the old password %v", mechanism, user, suffix, err, after.OldPassword(identity))
				}
			}
			// A connection from before the change is judged as a new login with its password would be.
			if _, err := after.Recheck(authtest.Must(logIn(t, before, mechanism, user, user+"1")), auth.Peer{}); c.first != in {
				authtest.WantFailure(t, err, auth.ErrDenied, c.first)
			} else if err != nil {
				t.Errorf("%s's connection: %v", user, err)
			}
		}
	}
}

// counted counts the passwords that are hashed.
type counted struct {
	*File
	checks int
}

func (c *counted) CheckPassword(ctx context.Context, user, password string) (auth.Login, error) {
	c.checks++
	return c.File.CheckPassword(ctx, user, password)
}

func TestTheCacheHoldsBothPasswordsAndOutlivesNeither(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path := writeUsers(t, Change{Name: "alice", SCRAM: new(true)})
		if err := Rotate(path, Rotation{Name: "alice", Password: "new", Until: time.Now().Add(time.Minute)}); err != nil {
			t.Fatal(err)
		}
		file := &counted{File: authtest.Must(Load(path))}
		a := authtest.Route(auth.Options{Users: file, Cache: time.Hour})
		for _, password := range []string{"secret", "new", "secret", "new"} {
			authtest.Must(authtest.Plain(t, a, "alice", password))
		}
		time.Sleep(time.Minute - time.Nanosecond)
		if authtest.Must(authtest.Plain(t, a, "alice", "secret")); file.checks != 2 {
			t.Errorf("two passwords took %d checks", file.checks)
		}
		time.Sleep(time.Nanosecond)
		for _, mechanism := range everyMechanism {
			_, err := logIn(t, a, mechanism, "alice", "secret")
			authtest.WantFailure(t, err, auth.ErrDenied, "the old password ended")
			authtest.Must(logIn(t, a, mechanism, "alice", "new"))
		}
	})
}

func TestSCRAMShowsNeitherARotationNorALock(t *testing.T) {
	before, after := authtest.Must(Load("testdata/format-1.users")), authtest.Must(Load("testdata/format-2.users"))
	for _, user := range []string{"scram", "scram-ended", "scram-locked", "nobody"} {
		was, _ := before.Verifiers(user, auth.SCRAM256)
		if is, _ := after.Verifiers(user, auth.SCRAM256); is[0].KeyFactors != was[0].KeyFactors {
			t.Errorf("the salt or count of %s has changed", user)
		}
	}
}

func TestALineThatIsCutShortOpensNothingMore(t *testing.T) {
	for line := range strings.Lines(readFile("testdata/format-2.users")) {
		name, _, _ := strings.Cut(line, ":")
		if !strings.HasSuffix(name, "locked") && !strings.HasSuffix(name, "ended") {
			continue
		}
		for length := range line {
			if file, err := parse("users", line[:length]); err == nil {
				if _, err := file.CheckPassword(t.Context(), name, name+"1"); err == nil {
					t.Errorf("%q admits the password", line[:length])
				}
			}
		}
	}
}

func TestFaultyRotations(t *testing.T) {
	key := strings.Repeat("A", 43) + "="
	verifier := func(salt string) string { return "{SCRAM-SHA-256}4096," + salt + "," + key + "," + key }
	const until = ":old-until=20300101T000000Z"
	for line, want := range map[string]string{
		"locked":                                                     "has no password hash",
		"old=" + someHash:                                            "has no password hash",
		someHash + ":Locked":                                         "neither a hash nor",
		someHash + ":old=hunter2":                                    "its old password: the password is in the clear",
		someHash + until:                                             "no old password (old=HASH)",
		someHash + until + until:                                     "twice",
		someHash + ":old=" + verifier("AAAA"):                        "same salt",
		verifier("BBBB") + ":old=" + verifier("AAAA"):                "same salt",
		someHash + ":old-until=hunter2:old=" + someHash:              "write it like",
		someHash + ":old-until=00010101T000000Z:old=" + someHash:     "write it like",
		someHash + ":old-until=2030-01-01T00:00:00Z:old=" + someHash: "neither a hash nor",
	} {
		_, err := parse("users", "bob:"+line)
		if got := fmt.Sprint(err); !strings.Contains(got, want) || strings.Contains(got, "hunter2") {
			t.Errorf("%q: got %q, want %q", line, got, want)
		}
	}
}

func TestARotationAndALockChangeOneLineAndKeepItsRest(t *testing.T) {
	line := strings.TrimSpace(readFile(writeUsers(t, Change{Name: "alice", Groups: []string{"ops"}}))) + " # on call"
	above, below := "# staff\r\n\n  bob : "+someHash+" :groups= a , b\n\r\n", "\r\n\tfaulty\t\n"
	path := peers.WriteFile(t, "users", above+line+below)
	for i, step := range []func() error{
		func() error { return SetLocked(path, "alice", true) },
		func() error { return Rotate(path, Rotation{Name: "alice", Password: "new", Cost: minCost}) },
		func() error { return EndRotation(path, "alice", time.Now().Add(time.Hour)) },
		func() error { return SetLocked(path, "alice", false) },
		func() error { return EndRotation(path, "alice", time.Time{}) },
	} {
		err := step()
		if got := readFile(path); err != nil || !strings.HasPrefix(got, above+"alice:") || !strings.HasSuffix(got, ":groups=ops # on call"+below) {
			t.Errorf("step %d: got %v and %q", i, err, got)
		}
	}
}
