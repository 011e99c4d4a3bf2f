//go:build unix

package compat

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

// users are the accounts of the users file, with the flags that made them and the mechanisms that open them.
var users = []struct{ name, flags, mechanisms string }{
	{"alice", "--groups ops,dev", "PLAIN"},
	{"bob", "--scram --groups dev", "PLAIN SCRAM-SHA-256 SCRAM-SHA-512"},
	{"zoë", "--no-scram --cost 4", "PLAIN"},
}

func password(user string) string { return "pässword of " + user }

// recordFiles keeps what an operator wrote for the release, and has the released binary write the rest.
func recordFiles(t *testing.T, r release) {
	must(t, os.CopyFS(r.path("files"), os.DirFS("testdata/input")))
	file := r.path("files", "users")
	for _, user := range users {
		succeed(t, nil, password(user.name), append([]string{"user", "add", "--file", file, user.name}, strings.Fields(user.flags)...)...)
	}
	must(t, os.RemoveAll(file+".lock"))
	plainStore.record(t, r)
	sealedStore.record(t, r)
}

// unpack copies the release's files to a new folder. Certificates would expire, so it adds new ones.
func (r release) unpack(t *testing.T) (dir string) {
	t.Helper()
	dir = t.TempDir()
	entries, err := os.ReadDir(r.path("files"))
	must(t, err)
	for _, entry := range entries {
		writeFile(t, filepath.Join(dir, entry.Name()), readFile(t, r.path("files", entry.Name())))
	}
	ca := devca.New("release CA")
	_, err = ca.WriteRoot(dir, "ca")
	must(t, err)
	_, _, err = ca.Server("localhost", "127.0.0.1", "staff.example.com").Write(dir, "server")
	must(t, err)
	_, _, err = ca.Client("gateway").Write(dir, "client")
	must(t, err)
	writeFile(t, filepath.Join(dir, "ca.crl"), string(ca.CRL(time.Now().Add(24*time.Hour))))
	return dir
}

// serve starts a gateway with the release's gateway.yaml, and so with its users file and policy.
func serve(t *testing.T, dir string) *peers.Gateway {
	t.Helper()
	broker := wire.StartBroker(t, "alice")
	writeFile(t, filepath.Join(dir, "upstream"), "amqp://alice:"+peers.Password("alice")+"@"+broker.Address)
	g := peers.StartGateway(t, peers.Settings{"CONFIG": filepath.Join(dir, "gateway.yaml"), "TLS_CERT": "", "LISTEN": "", "ADMIN": ""})
	g.CAFile = filepath.Join(dir, "ca.pem")
	return g
}

const staffHost = "staff.example.com"

func observeUsersFile(t *testing.T, r release) facts {
	f, dir := facts{}, r.unpack(t)
	file := filepath.Join(dir, "users")
	f.addJSON("user list ", json.RawMessage(succeed(t, nil, "", "user", "list", "--json", "--file", file)))

	g := serve(t, dir)
	probe := func(user, mechanism string) []string {
		return []string{"probe", g.URL, "--ca", g.CAFile, "--server-name", staffHost, "--timeout", peers.Patience.String(), "--user", user, "--mechanism", mechanism}
	}
	for _, user := range users {
		for mechanism := range strings.FieldsSeq(user.mechanisms) {
			succeed(t, nil, password(user.name), probe(user.name, mechanism)...)
			f.add(user.name, "logs in with", mechanism)
		}
		fail(t, "outcome auth", nil, "wrong", probe(user.name, "PLAIN")...)
	}

	before := readFile(t, file)
	succeed(t, nil, "pw", "user", "add", "--file", file, "--cost", "4", "newcomer")
	if after := readFile(t, file); !strings.Contains(after, before) {
		t.Errorf("adding a user changed the others, from\n%s\nto\n%s", before, after)
	}
	return f
}

func observeSettingsFile(t *testing.T, r release) facts {
	f, dir := facts{}, r.unpack(t)
	writeFile(t, filepath.Join(dir, "jwks.json"), peers.StartIssuer(t).Keys(t))
	summary := succeed(t, peers.Settings{"CONFIG": filepath.Join(dir, "every-setting.yaml")}, "", "check", "--json")
	f.addJSON("check ", json.RawMessage(summary), "warnings")

	// The groups in the users file and the rules in the policy must meet in a running gateway.
	g := serve(t, dir)
	for _, user := range users {
		dial := g.Dial(user.name, password(user.name))
		dial.ServerName = staffHost
		for _, address := range []string{"ops.alerts", "dev.builds", "dev.secret", "inbox." + user.name} {
			conn := peers.GoAMQP.MustConnect(t, dial)
			if err := conn.Send(address, peers.Message{Body: user.name}); err != nil {
				f.add(user.name, "gets", peers.AsFailure(t, err).Condition, "at", address)
				continue
			}
			got, err := conn.Receive(address)
			must(t, err)
			f.add(user.name, "gets back", got.Body, "from", address)
		}
	}
	return f
}

// decision is what `policy explain` says, apart from its wording.
type decision struct {
	Allowed        bool     `json:"allowed"`
	Rule           string   `json:"rule"`
	MatchingRules  []string `json:"matching_rules"`
	Allow          []string `json:"allow"`
	MaxConnections int      `json:"max_connections"`
	MaxMessageSize uint64   `json:"max_message_size"`
	ChecksMessages bool     `json:"checks_messages"`
}

func observePolicy(t *testing.T, r release) facts {
	f := facts{}
	for question := range strings.Lines(readFile(t, r.path("files", "questions.txt"))) {
		flags := strings.Fields(question)
		result := peers.Run(t, nil, "", append([]string{"policy", "explain", "--json", r.path("files", "policy.yaml")}, flags...)...)
		var d decision
		if err := json.Unmarshal([]byte(result.Stdout), &d); err != nil {
			t.Fatalf("%q: %v: %s", flags, err, result.Stderr)
		}
		f.add(strings.Join(flags, " "), fmt.Sprintf("exits %d with %+v", result.ExitCode, d))
	}
	return f
}
