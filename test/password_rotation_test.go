//go:build unix

package test

import (
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

const (
	oldPasswordUsed = "logged in with an old password"
	oldPasswordHeld = "still connected with an old password"
)

// withAccounts is a gateway whose users file has alice and bob, with their usual passwords.
type withAccounts struct {
	*peers.Gateway
	t    *testing.T
	file string
}

func startWithAccounts(t *testing.T, hashFlags ...string) withAccounts {
	g := withAccounts{t: t, file: peers.WriteFile(t, "users", "")}
	for _, user := range []string{"alice", "bob"} {
		g.user(peers.Password(user), append([]string{"add", user}, hashFlags...)...)
	}
	g.Gateway = peers.StartGateway(t, peers.Settings{
		"UPSTREAM": wire.StartBroker(t).URL, "UPSTREAM_LOGIN": "anonymous", "USERS_FILE": g.file, "AUTH_CACHE": "1h", "HANDSHAKE_TIMEOUT": "2m",
	})
	return g
}

func (g withAccounts) user(password string, args ...string) {
	g.t.Helper()
	if result := peers.Run(g.t, peers.Settings{"USERS_FILE": g.file}, password, append([]string{"user"}, args...)...); result.ExitCode != 0 {
		g.t.Fatal(result.Stderr)
	}
}

// change runs a user command, and returns how many connections the reload closed.
func (g withAccounts) change(password string, args ...string) (closed string) {
	g.t.Helper()
	return afterChange(g.t, g.Gateway, "reloaded", func() { g.user(password, args...) })["closed"]
}

func (g withAccounts) enter(user, password string) *wire.Conn {
	g.t.Helper()
	c := tryPlain(g.t, g.Gateway, user, password, saslframe.OK).Send(wire.AMQP, wire.Open(""))
	c.ExpectOpen()
	return c.ExpectAlive()
}

func TestAnOldPasswordWorksUntilItsTime(t *testing.T) {
	t.Parallel()
	g, old := startWithAccounts(t, "--cost", "4"), peers.Password("alice")
	earlier, alsoEarlier, bob := g.enter("alice", old), g.enter("alice", old), g.enter("bob", peers.Password("bob"))

	if closed := g.change("new", "rotate", "alice", "--grace", "1h", "--cost", "4"); closed != "0" {
		t.Errorf("the rotation closed %s connections", closed)
	}
	if held := g.WaitLog(t, oldPasswordHeld, "user", "alice", "address", earlier.LocalAddr().String()); held["connections"] != "2" || held["until"] == "" {
		t.Errorf("logged %v", held)
	}
	renewed, later := g.enter("alice", "new"), g.enter("alice", old)
	g.WaitLog(t, oldPasswordUsed, "user", "alice", "address", later.LocalAddr().String())
	if used, held := g.Logs(oldPasswordUsed), g.Logs(oldPasswordHeld); len(used) != 1 || len(held) != 1 {
		t.Errorf("logged %v and %v", used, held)
	}
	halfWay := tryPlain(t, g.Gateway, "alice", old, saslframe.OK)
	earlier.ExpectAlive()

	// Nothing but the clock ends these, unless the machine is so busy that the reload comes later still.
	g.change("", "rotate", "alice", "--end", "--grace", "2s")
	for _, c := range []*wire.Conn{earlier, alsoEarlier, later} {
		c.ExpectClose(amqp.UnauthorizedAccess, "the old password")
	}
	halfWay.Send(wire.AMQP, wire.Open("")).ExpectOpen()
	halfWay.ExpectClose(amqp.UnauthorizedAccess, "the old password")
	tryPlain(t, g.Gateway, "alice", old, saslframe.Auth).ExpectRefusal(g.Gateway, "credentials", "the old password ended at")
	renewed.ExpectAlive()
	bob.ExpectAlive()
	g.enter("alice", "new")
}

func TestAnOldSCRAMPasswordWorksUntilTheOperatorEndsIt(t *testing.T) {
	t.Parallel()
	g, old := startWithAccounts(t, "--scram", "--iterations", "4096"), peers.Password("alice")
	probe := func(password string, admitted bool) {
		t.Helper()
		for _, mechanism := range []string{"SCRAM-SHA-256", "SCRAM-SHA-512"} {
			result := peers.Run(t, nil, password, "probe", g.URL, "--ca", g.CAFile, "--timeout", peers.Patience.String(), "--user", "alice", "--mechanism", mechanism)
			if (result.ExitCode == 0) != admitted || !admitted && !strings.Contains(result.Stdout+result.Stderr, "outcome auth") {
				t.Errorf("%s with %q: %+v", mechanism, password, result)
			}
		}
	}
	earlier := g.enter("alice", old)
	g.change("new", "rotate", "alice")
	probe(old, true)
	probe("new", true)
	if used := g.WaitLog(t, oldPasswordUsed, "mechanism", "SCRAM-SHA-256"); used["until"] != "" {
		t.Errorf("logged %v", used)
	}
	renewed := g.enter("alice", "new")
	g.enter("alice", old).Close() // It is now cached.
	earlier.ExpectAlive()

	g.change("", "rotate", "alice", "--end")
	earlier.ExpectClose(amqp.UnauthorizedAccess, "the password was changed")
	tryPlain(t, g.Gateway, "alice", old, saslframe.Auth)
	probe(old, false)
	probe("new", true)
	renewed.ExpectAlive()
}

func TestALockedAccountIsClosedAndRefusedUntilItIsUnlocked(t *testing.T) {
	t.Parallel()
	g, password := startWithAccounts(t, "--cost", "4"), peers.Password("alice")
	alice, bob := g.enter("alice", password), g.enter("bob", peers.Password("bob"))
	g.change("", "lock", "alice")
	alice.ExpectClose(amqp.UnauthorizedAccess, "the account is locked")
	tryPlain(t, g.Gateway, "alice", password, saslframe.Auth).ExpectRefusal(g.Gateway, "credentials", "the account is locked")
	g.change("", "unlock", "alice")
	g.enter("alice", password)
	bob.ExpectAlive()
}
