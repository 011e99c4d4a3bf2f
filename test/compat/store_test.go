//go:build unix

package compat

import (
	"encoding/json"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

// store is a SACRED store with its backup. Alice has a password, credentials and an OTP sequence;
// otto has only a sequence; lock is locked; and ivy is invited.
type store struct{ name, key string }

var (
	plainStore  = store{name: "plain"}
	sealedStore = store{name: "sealed", key: "a key for tests, which guards nothing"}
)

const passphrase = "a pass phrase for tests"

// everyByte is a credential that no text encoding would leave as it is.
func everyByte() string {
	content := make([]byte, 256)
	for i := range content {
		content[i] = byte(i)
	}
	return string(content)
}

func (s store) settings(file string) peers.Settings {
	return peers.Settings{"SACRED_STORE": file, "SACRED_STORE_KEY": s.key, "SACRED_REALM": "released realm"}
}

// as runs a client command for a user. The input starts with her password or pass phrase.
func as(t *testing.T, server *peers.Sacred, user, input string, args ...string) string {
	t.Helper()
	return server.Run(t, input+"\n", clientArgs(user, args...)[1:]...)
}

func clientArgs(user string, args ...string) []string {
	return append(append([]string{"sacred"}, args...), "--user", user, "--timeout", peers.Patience.String())
}

func (s store) record(t *testing.T, r release) {
	server := peers.StartSacred(t, s.settings(r.path("files", s.name+".db")))
	alice := password("alice")
	server.CreateAccount(t, "alice", alice)
	as(t, server, "alice", alice, "put", "laptop", peers.WriteFile(t, "laptop", everyByte()), "--ttl", "1h")
	as(t, server, "alice", alice+"\n"+peers.Password("bob"), "put", "broker", "--broker-user", "bob")
	as(t, server, "alice", alice+"\n"+passphrase, "otp", "init", "--algorithm", "md5", "--count", "100")
	as(t, server, "otto", passphrase, "create", "--otp", "--invitation", strings.TrimSpace(server.Run(t, "", "invite")))
	as(t, server, "alice", passphrase, "list", "--otp")
	as(t, server, "otto", passphrase, "list", "--otp")
	server.CreateAccount(t, "lock", password("lock"))
	server.Run(t, "", "accounts", "lock", "lock")
	const century = "876000h"
	writeFile(t, r.path("files", s.name+".invitation"), server.Run(t, "", "invite", "--user", "ivy", "--expires", century))
	server.Run(t, "", "backup", r.path("files", s.name+"-backup.db"))
	server.Stop()
}

func (s store) observe(t *testing.T, r release) facts {
	dir := r.unpack(t)
	return s.use(t, dir, filepath.Join(dir, s.name+".db"))
}

func (s store) observeBackup(t *testing.T, r release) facts {
	dir := r.unpack(t)
	restored := filepath.Join(dir, "restored.db")
	succeed(t, s.settings(restored), "", "sacred", "restore", filepath.Join(dir, s.name+"-backup.db"))
	return s.use(t, dir, restored)
}

// use serves a store, and does with each thing in it what its owner would.
func (s store) use(t *testing.T, dir, file string) facts {
	if s.key != "" {
		fail(t, "key", store{}.settings(file), "", "sacred", "accounts", "list")
	}
	f, server, alice := facts{}, peers.StartSacred(t, s.settings(file)), password("alice")
	f.addJSON("accounts ", json.RawMessage(server.Run(t, "", "accounts", "list", "--json")))
	f.addJSON("credentials ", json.RawMessage(as(t, server, "alice", alice, "list", "--json")))
	if got := as(t, server, "alice", alice, "get", "laptop"); got != everyByte() {
		t.Errorf("the credential has become %q", got)
	}
	fail(t, "", server.Settings, "wrong\n", clientArgs("alice", "list")...)

	for _, user := range []string{"alice", "otto"} {
		f.add(user, "is first asked", continueSequence(t, server, user))
		f.add(user, "is then asked", continueSequence(t, server, user))
	}

	fail(t, "", server.Settings, password("lock")+"\n", clientArgs("lock", "list")...)
	server.Run(t, "", "accounts", "unlock", "lock")
	as(t, server, "lock", password("lock"), "list")

	as(t, server, "ivy", password("ivy"), "create", "--invitation-file", filepath.Join(dir, s.name+".invitation"))
	as(t, server, "ivy", password("ivy"), "put", "new", peers.WriteFile(t, "new", "written today"))

	// The broker knows only bob, so alice gets in by her stored credential or not at all.
	g := peers.StartGateway(t, patient.With(peers.Settings{
		"UPSTREAM": wire.StartBroker(t, "bob").URL, "UPSTREAM_LOGIN": "sacred", "DRAIN_GRACE": "0s",
		"SACRED": server.Settings["SACRED"], "SACRED_CA": server.Settings["SACRED_CA"], "SACRED_TIMEOUT": peers.Patience.String(),
	}))
	peers.GoAMQP.MustConnect(t, g.Dial("alice", alice)).RoundTrip("orders", "hello")
	return f
}

var otpChallenge = regexp.MustCompile(`otp-\w+ \d+ \w+`)

// continueSequence logs in with the next one-time password, sees that it works once, and returns its challenge.
func continueSequence(t *testing.T, server *peers.Sacred, user string) (challenge string) {
	t.Helper()
	login := clientArgs(user, "list", "--otp-ask")
	challenge = otpChallenge.FindString(peers.Run(t, server.Settings, "0000 0000 0000 0000\n", login...).Stderr)
	answer := succeed(t, nil, passphrase, "sacred", "otp", "calc", challenge)
	succeed(t, server.Settings, answer, login...)
	fail(t, "", server.Settings, answer, login...)
	return challenge
}
