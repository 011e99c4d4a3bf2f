package auth

import (
	"crypto/tls"
	"net"
	"os/exec"
	"strings"
	"testing"

	"github.com/xdg-go/scram"

	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

func tlsSession(t *testing.T, version uint16) (Peer, *tls.ConnectionState) {
	ca := devca.New("root")
	near, far := net.Pipe()
	defer near.Close()
	server := tls.Server(near, &tls.Config{Certificates: []tls.Certificate{ca.Server().TLS()}})
	client := tls.Client(far, &tls.Config{RootCAs: ca.Pool(), ServerName: "localhost", MaxVersion: version})
	done := make(chan error)
	go func() { done <- client.Handshake() }()
	if serverErr, clientErr := server.Handshake(), <-done; serverErr != nil || clientErr != nil {
		t.Fatal(serverErr, clientErr)
	}
	return Peer{TLS: new(server.ConnectionState())}, new(client.ConnectionState())
}

func TestSCRAMWithGNUSASL(t *testing.T) {
	made := must(exec.Command(peers.Need(t, "gsasl"), "--mkpasswd", "--mechanism", scram256, "--password", "theirs", "--iteration-count", "4096").Output())
	text := readFile(writeUsers(t, UserChange{Name: "a,b=c", Password: "pässwörd", SCRAM: new(true)}, UserChange{Name: "old", SCRAM: new(false)}))
	a := must(New(Options{Users: must(parseUsers("users", text+"gnu:"+string(made))), Mechanisms: []string{scram256Plus, scram256, "PLAIN"}}))
	wantText(t, summary(plain(t, a, "gnu", "theirs")), "gnu []")
	peer13, client13 := tlsSession(t, tls.VersionTLS13)
	peer12, client12 := tlsSession(t, tls.VersionTLS12)
	for _, c := range []struct {
		mechanism, user, password string
		peer                      Peer
		session                   *tls.ConnectionState
		want                      string
	}{
		{scram256, "a,b=c", "pässwörd", peer13, nil, "a,b=c []"},
		{scram256, "gnu", "theirs", Peer{}, nil, "gnu []"},
		{scram256Plus, "gnu", "theirs", peer13, client13, "gnu []"},
		{scram256Plus, "gnu", "theirs", peer12, client12, "gnu []"},
		{scram256Plus, "gnu", "theirs", peer13, client12, "channel binding differs"},
		{scram256, "gnu", "wrong", Peer{}, nil, "wrong password"},
		{scram256, "nobody", "theirs", Peer{}, nil, "unknown user"},
		{scram256, "old", "secret", Peer{}, nil, "has no SCRAM-SHA-256 verifier"},
	} {
		client, response := peers.StartSCRAMClient(t, c.mechanism, c.user, c.password, c.session)
		e := must(a.Start(t.Context(), c.mechanism, c.peer, open))
		var err error
		for done := false; !done && err == nil; {
			var data []byte
			if data, done, err = e.Next(response); err == nil {
				response = client.Answer(data)
			}
		}
		wantText(t, summary(e.Identity(), err), c.want)
	}
}

// GNU SASL has no SCRAM-SHA-512, and never says that it saw no -PLUS mechanism.
func TestSCRAMSHA512(t *testing.T) {
	a := must(New(Options{Users: usersOf(t, UserChange{Name: "alice", SCRAM: new(true)})}))
	client := must(scram.SHA512.NewClient("alice", "secret", "alice")).NewConversationAdvertisingChannelBinding()
	e := must(a.Start(t.Context(), scram512, Peer{}, open))
	for data := []byte{}; ; {
		response := must(client.Step(string(data)))
		if client.Done() {
			break
		}
		var err error
		if data, _, err = e.Next([]byte(response)); err != nil {
			t.Fatal(err)
		}
	}
	if !client.Valid() || e.Identity().Name != "alice" {
		t.Errorf("the client is satisfied: %v; the server has %q", client.Valid(), e.Identity().Name)
	}
}

func TestSCRAMBindingFlagsMatchTheMechanism(t *testing.T) {
	a := must(New(Options{Users: usersOf(t, UserChange{Name: "alice", SCRAM: new(true)})}))
	peer, _ := tlsSession(t, tls.VersionTLS13)
	for _, c := range [][2]string{{scram256Plus, "n"}, {scram256Plus, "y"}, {scram256Plus, "p=tls-unique"}, {scram256, "p=tls-exporter"}, {scram512, "y"}} {
		_, err := respond(t, a, c[0], peer, c[1]+",,n=alice,r=x")
		wantFailure(t, err, ErrDenied, scram256Plus)
	}
}

func TestUnknownUsersKeepTheirSalt(t *testing.T) {
	path := writeUsers(t, UserChange{Name: "alice", SCRAM: new(true)})
	factors := func(path, user string) string {
		e := must(must(New(Options{Users: must(LoadUsers(path))})).Start(t.Context(), scram256, Peer{}, open))
		challenge, _, err := e.Next([]byte("n,,n=" + user + ",r=x"))
		if err != nil {
			t.Fatal(err)
		}
		_, saltAndCount, _ := strings.Cut(string(challenge), ",")
		return saltAndCount
	}
	before := factors(path, "nobody")
	if len(before) != len(factors(path, "alice")) || !strings.HasSuffix(before, ",i=4096") || before == factors(path, "somebody") {
		t.Errorf("%q stands out", before)
	}
	defer func(key string) { processKey = key }(processKey)
	processKey = "after a restart"
	must(SetUser(path, UserChange{Name: "alice", Password: "changed", Iterations: minIterations}))
	if after := factors(path, "nobody"); after != before {
		t.Errorf("%q became %q", before, after)
	}
	if factors(writeUsers(t, UserChange{Name: "alice", SCRAM: new(true)}), "nobody") == before {
		t.Error("the salt does not depend on the file's secret")
	}
}
