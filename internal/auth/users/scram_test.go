package users

import (
	"crypto/tls"
	"errors"
	"io"
	"os/exec"
	"strings"
	"testing"

	"github.com/xdg-go/scram"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/test/authtest"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

const plus = "SCRAM-SHA-256-PLUS"

func TestSCRAMWithGNUSASL(t *testing.T) {
	made := authtest.Must(exec.Command(peers.Need(t, "gsasl"), "--mkpasswd", "--mechanism", auth.SCRAM256, "--password", "theirs", "--iteration-count", "4096").Output())
	text := readFile(writeUsers(t, Change{Name: "a,b=c", Password: "pässwörd", SCRAM: new(true)}, Change{Name: "old", SCRAM: new(false)}))
	a := authtest.Route(auth.Options{Users: authtest.Must(parse("users", text+"gnu:"+string(made))), Mechanisms: []string{plus, auth.SCRAM256, "PLAIN"}})
	authtest.WantText(t, authtest.Summary(authtest.Plain(t, a, "gnu", "theirs")), "gnu []")
	peer13, client13 := authtest.TLSSession(t, tls.VersionTLS13)
	peer12, client12 := authtest.TLSSession(t, tls.VersionTLS12)
	for _, c := range []struct {
		mechanism, user, password string
		peer                      auth.Peer
		session                   *tls.ConnectionState
		want                      string
	}{
		{auth.SCRAM256, "a,b=c", "pässwörd", peer13, nil, "a,b=c []"},
		{auth.SCRAM256, "gnu", "theirs", auth.Peer{}, nil, "gnu []"},
		{plus, "gnu", "theirs", peer13, client13, "gnu []"},
		{plus, "gnu", "theirs", peer12, client12, "gnu []"},
		{plus, "gnu", "theirs", peer13, client12, "channel binding does not match"},
		{auth.SCRAM256, "gnu", "wrong", auth.Peer{}, nil, "wrong password"},
		{auth.SCRAM256, "nobody", "theirs", auth.Peer{}, nil, "unknown user"},
		{auth.SCRAM256, "old", "secret", auth.Peer{}, nil, "has no SCRAM-SHA-256 verifier"},
	} {
		client, response := peers.StartSCRAMClient(t, c.mechanism, c.user, c.password, c.session)
		login, err := authtest.LogIn(t.Context(), a, c.mechanism, c.peer, string(response), func(data []byte) ([]byte, error) { return client.Answer(data), nil })
		if authtest.WantText(t, authtest.Summary(login.Identity, err), c.want); err == nil {
			client.Answer(login.AdditionalData) // The client checks the server's proof.
		}
	}
}

// logInWithSCRAM also has the client check the server's proof.
func logInWithSCRAM(t testing.TB, a *auth.Authenticator, mechanism string, client *scram.Client) (auth.Identity, error) {
	conversation := client.NewConversation()
	answer := func(data []byte) ([]byte, error) {
		response, err := conversation.Step(string(data))
		return []byte(response), err
	}
	login, err := authtest.LogIn(t.Context(), a, mechanism, auth.Peer{}, string(authtest.Must(answer(nil))), answer)
	if err == nil {
		_, err = answer(login.AdditionalData)
	}
	return login.Identity, err
}

// GNU SASL has no SCRAM-SHA-512, and never says that it saw no -PLUS mechanism.
func TestSCRAMSHA512(t *testing.T) {
	a := authtest.Route(auth.Options{Users: usersOf(t, Change{Name: "alice", SCRAM: new(true)})})
	client := authtest.Must(scram.SHA512.NewClient("alice", "secret", "alice")).NewConversationAdvertisingChannelBinding()
	answer := func(data []byte) ([]byte, error) {
		response, err := client.Step(string(data))
		return []byte(response), err
	}
	login := authtest.Must(authtest.LogIn(t.Context(), a, auth.SCRAM512, auth.Peer{}, string(authtest.Must(answer(nil))), answer))
	authtest.Must(answer(login.AdditionalData))
	if !client.Valid() || login.Identity.Name != "alice" {
		t.Errorf("the client is satisfied: %v; the server has %q", client.Valid(), login.Identity.Name)
	}
}

func TestSCRAMBindingFlagsMatchTheMechanism(t *testing.T) {
	a := authtest.Route(auth.Options{Users: usersOf(t, Change{Name: "alice", SCRAM: new(true)})})
	peer, _ := authtest.TLSSession(t, tls.VersionTLS13)
	for _, c := range [][2]string{{plus, "n"}, {plus, "y"}, {plus, "p=tls-unique"}, {auth.SCRAM256, "p=tls-exporter"}, {auth.SCRAM512, "y"}} {
		_, err := authtest.Respond(t, a, c[0], peer, c[1]+",,n=alice,r=x")
		authtest.WantFailure(t, err, auth.ErrDenied, plus)
	}
}

func TestUnknownUsersKeepTheirSalt(t *testing.T) {
	path := writeUsers(t, Change{Name: "alice", SCRAM: new(true)})
	factors := func(path, user string) (saltAndCount string) {
		a := authtest.Route(auth.Options{Users: authtest.Must(Load(path))})
		_, err := authtest.LogIn(t.Context(), a, auth.SCRAM256, auth.Peer{}, "n,,n="+user+",r=x", func(challenge []byte) ([]byte, error) {
			_, saltAndCount, _ = strings.Cut(string(challenge), ",")
			return nil, io.EOF
		})
		if !errors.Is(err, io.EOF) {
			t.Fatal(err)
		}
		return saltAndCount
	}
	before := factors(path, "nobody")
	if len(before) != len(factors(path, "alice")) || !strings.HasSuffix(before, ",i=4096") || before == factors(path, "somebody") {
		t.Errorf("%q stands out", before)
	}
	defer func(key string) { auth.ProcessKey = key }(auth.ProcessKey)
	auth.ProcessKey = "after a restart"
	authtest.Must(Set(path, Change{Name: "alice", Password: "changed", Iterations: minIterations}))
	if after := factors(path, "nobody"); after != before {
		t.Errorf("%q became %q", before, after)
	}
	if factors(writeUsers(t, Change{Name: "alice", SCRAM: new(true)}), "nobody") == before {
		t.Error("the salt does not depend on the file's secret")
	}
}
