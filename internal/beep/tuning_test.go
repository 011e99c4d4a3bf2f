package beep

import (
	"context"
	"crypto/tls"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/emersion/go-sasl"

	"github.com/amqp-gw/amqp-gw/internal/beep/digestmd5"
	"github.com/amqp-gw/amqp-gw/internal/devca"
)

var (
	anonymous = Mechanism{Name: sasl.Anonymous, Cleartext: true, New: func(context.Context, *Login) sasl.Server {
		return sasl.NewAnonymousServer(func(string) error { return nil })
	}}
	plain = Mechanism{Name: sasl.Plain, Cleartext: true, New: func(_ context.Context, login *Login) sasl.Server {
		return sasl.NewPlainServer(func(_, user, password string) error {
			if login.Identity = user; user == "locked" {
				return &Error{Code: CodeAuthTemporary}
			} else if !strings.HasPrefix(password, "secret") {
				return errors.New("wrong password")
			}
			return nil
		})
	}}
	external = Mechanism{Name: sasl.External, New: func(_ context.Context, login *Login) sasl.Server {
		return sasl.NewExternalServer(func(as string) error {
			if login.Identity = login.Session.TLS().PeerCertificates[0].Subject.CommonName; as != "" && as != login.Identity {
				return &Error{Code: CodeNotAuthorized}
			}
			return nil
		})
	}}
	digest = Mechanism{Name: digestmd5.Name, New: func(_ context.Context, login *Login) sasl.Server {
		return digestmd5.NewServer(digestmd5.ServerConfig{
			Realms: []string{"example.org"}, Services: []string{"beep"},
			AcceptHost: func(host string) bool { return host == "localhost" },
			Lookup: func(user, realm string) (digestmd5.Verifier, bool, error) {
				login.Identity = user
				return digestmd5.NewVerifier(user, realm, "secret"), true, nil
			},
		})
	}}
)

func digestClient(password string) *digestmd5.Client {
	return digestmd5.NewClient("beep", "localhost", func(realms []string) (digestmd5.Credentials, error) {
		return digestmd5.Credentials{User: "bob", Realm: realms[0], Password: password}, nil
	})
}

func tunable(d Dialect) Config {
	return Config{Dialect: d, TLS: serverTLS, Profiles: []Profile{echo}, Mechanisms: []Mechanism{digest, plain, external, anonymous}}
}

func wantIdentity(t *testing.T, s *Session, identity, mechanism string) {
	t.Helper()
	if s.Identity() != identity || s.Mechanism() != mechanism {
		t.Fatalf("authenticated as %q by %q, want %q by %q", s.Identity(), s.Mechanism(), identity, mechanism)
	}
}

func TestTuningReset(t *testing.T) {
	eachDialect(t, func(t *testing.T, d Dialect) {
		client, server := join(t, tunable(d))
		if g := client.Greeting(); !g.TLS || !slices.Equal(g.Mechanisms, []string{"ANONYMOUS"}) {
			t.Fatalf("in the clear: %+v", g)
		}
		old, body := start(t, client), strings.Repeat("x", 100_000)
		pending := send(t, old, body)
		check(t, client.StartTLS(t.Context(), clientTLS))
		wantReply(t, pending, body)

		want := map[Dialect][]string{BEEP: {"DIGEST-MD5", "PLAIN", "ANONYMOUS"}, BXXP: {"ANONYMOUS"}}[d]
		if g := client.Greeting(); g.TLS || !slices.Equal(g.Mechanisms, want) || client.TLS() == nil || server.TLS() == nil {
			t.Fatalf("inside TLS: %+v", g)
		}
		_, err := old.Send(t.Context(), text("stale"))
		wantErr(t, err, ErrClosed)
		if ch := start(t, client); ch.number != 1 {
			t.Fatalf("the first channel after the reset is %d", ch.number)
		}
		wantCode(t, client.StartTLS(t.Context(), clientTLS), CodeNotTaken)
		_, err = client.Start(t.Context(), Proposal{URI: client.wire.tlsURI()})
		wantCode(t, err, CodeNotTaken)
		wantEcho(t, start(t, client), body)
		check(t, client.Release(t.Context()))
		wantEnd(t, server, ErrReleased, "")
	})
}

func TestListenerAsksForTLS(t *testing.T) {
	eachDialect(t, func(t *testing.T, d Dialect) {
		near, far := loopback(t)
		client, server := joinOver(t, near, far, Config{TLS: serverTLS, Profiles: []Profile{echo}}, Config{Dialect: d})
		check(t, server.StartTLS(t.Context(), clientTLS))
		wantEcho(t, start(t, server), "secure")
		if client.TLS() == nil {
			t.Fatal("the initiator is not in TLS")
		}
	})
}

func TestTLSFailures(t *testing.T) {
	eachDialect(t, func(t *testing.T, d Dialect) {
		client, _ := join(t, Config{Dialect: d, Profiles: []Profile{echo}})
		wantCode(t, client.StartTLS(t.Context(), clientTLS), CodeNotTaken)
		wantEcho(t, start(t, client), "in the clear")

		client, server := join(t, tunable(d))
		err := client.StartTLS(t.Context(), &tls.Config{RootCAs: devca.New("other").Pool(), ServerName: "localhost"})
		if _, ok := errors.AsType[*tls.CertificateVerificationError](err); !ok {
			t.Fatal(err)
		}
		<-client.Done()
		<-server.Done()
	})
}

func TestServerNameChoosesTheCertificate(t *testing.T) {
	config := &tls.Config{Certificates: []tls.Certificate{ca.Server("other.example").TLS(), ca.Server("192.0.2.1").TLS()}}
	// No SNI is sent for an address, and nothing is dialled for the name.
	asker := &tls.Config{RootCAs: ca.Pool(), ClientSessionCache: tls.NewLRUClientSessionCache(1)}
	for _, resumed := range []bool{false, true} {
		near, far := loopback(t)
		client, server := joinOver(t, near, far, Config{ServerName: "192.0.2.1"}, Config{TLS: config})
		check(t, client.StartTLS(t.Context(), asker))
		if client.TLS().DidResume != resumed || locked(server, &server.serverName) != "" {
			t.Fatalf("resumed: %v, name kept from the clear: %q", client.TLS().DidResume, locked(server, &server.serverName))
		}
	}
}

func TestLogins(t *testing.T) {
	for name, c := range map[string]struct {
		bad, good sasl.Client
		code      int
	}{
		"DIGEST-MD5": {digestClient("wrong"), digestClient("secret"), CodeAuthFailed},
		"PLAIN":      {sasl.NewPlainClient("", "bob", "wrong"), sasl.NewPlainClient("", "bob", "secret"), CodeAuthFailed},
		"PLAIN, too long to piggyback": {
			sasl.NewPlainClient("", "locked", "secret"), sasl.NewPlainClient("", "bob", strings.Repeat("secret", 3000)), CodeAuthTemporary,
		},
	} {
		t.Run(name, func(t *testing.T) {
			client, server := join(t, tunable(BEEP))
			mechanism, _, _ := strings.Cut(name, ",")
			wantCode(t, client.Authenticate(t.Context(), c.bad), CodeEncryptionRequired)
			_, err := client.Start(t.Context(), Proposal{URI: client.wire.saslURI(mechanism)})
			wantCode(t, err, CodeEncryptionRequired)

			check(t, client.StartTLS(t.Context(), clientTLS))
			wantCode(t, client.Authenticate(t.Context(), c.bad), c.code)
			wantIdentity(t, server, "", "")
			check(t, client.Authenticate(t.Context(), c.good))
			wantIdentity(t, server, "bob", mechanism)
		})
	}
}

func TestExternal(t *testing.T) {
	eachDialect(t, func(t *testing.T, d Dialect) {
		client, _ := join(t, tunable(d))
		check(t, client.StartTLS(t.Context(), clientTLS))
		wantCode(t, client.Authenticate(t.Context(), sasl.NewExternalClient("")), CodeAuthFailed)

		certified := clientTLS.Clone()
		certified.Certificates = []tls.Certificate{ca.Client("alice").TLS()}
		for _, as := range []string{"", "alice"} {
			client, server := join(t, tunable(d))
			check(t, client.StartTLS(t.Context(), certified))
			wantCode(t, client.Authenticate(t.Context(), sasl.NewExternalClient("bob")), CodeNotAuthorized)
			check(t, client.Authenticate(t.Context(), sasl.NewExternalClient(as)))
			wantIdentity(t, server, "alice", "EXTERNAL")
		}
	})
}

func TestOneLoginAndNoTLSAfterIt(t *testing.T) {
	eachDialect(t, func(t *testing.T, d Dialect) {
		client, server := join(t, tunable(d))
		idleTLS, err := client.Start(t.Context(), Proposal{URI: client.wire.tlsURI()})
		check(t, err)
		check(t, client.Authenticate(t.Context(), sasl.NewAnonymousClient("trace")))
		wantIdentity(t, server, "", "ANONYMOUS")

		wantCode(t, client.Authenticate(t.Context(), sasl.NewAnonymousClient("again")), CodeNotTaken)
		wantCode(t, client.StartTLS(t.Context(), clientTLS), CodeNotTaken)
		// The server holds to the rules without the client's help.
		for _, uri := range []string{client.wire.tlsURI(), client.wire.saslURI("ANONYMOUS")} {
			_, err = client.Start(t.Context(), Proposal{URI: uri})
			wantCode(t, err, CodeNotTaken)
		}
		_, err = idleTLS.Request(t.Context(), text("<ready />"))
		wantCode(t, err, CodeNotTaken)
		_, err = locked(client, &client.channels)[3].Request(t.Context(), text("<blob />"))
		wantCode(t, err, CodeNotTaken)
	})
}

func TestLoginAttemptsAreLimited(t *testing.T) {
	listener := tunable(BEEP)
	listener.Limits.MaxLogins = 2
	client, _ := join(t, listener)
	check(t, client.StartTLS(t.Context(), clientTLS))
	for range 2 {
		wantCode(t, client.Authenticate(t.Context(), digestClient("wrong")), CodeAuthFailed)
	}
	wantCode(t, client.Authenticate(t.Context(), digestClient("secret")), CodeAuthTemporary)
}

// scriptedMechanism is either side of a mechanism whose steps a test chooses.
type scriptedMechanism func(received []byte) (reply []byte, done bool, err error)

func (m scriptedMechanism) Next(received []byte) ([]byte, bool, error) { return m(received) }

func (m scriptedMechanism) as(name string) Mechanism {
	return Mechanism{Name: name, Cleartext: true, New: func(_ context.Context, login *Login) sasl.Server {
		login.Identity = "bob"
		return m
	}}
}

type otpClient struct {
	user, response string
	err            error
}

func (c otpClient) Start() (string, []byte, error) { return saslOTP, []byte("\x00" + c.user), nil }

func (c otpClient) Next([]byte) ([]byte, error) { return []byte(c.response), c.err }

// specOTP plays the server in the OTP exchange that the RFC and the draft both give.
var specOTP = scriptedMechanism(func(received []byte) ([]byte, bool, error) {
	switch string(received) {
	case "":
		return nil, false, nil
	case "\x00blockmaster":
		return []byte("otp-sha1 9997 pixymisas85805 ext"), false, nil
	case specWords:
		return nil, true, nil
	}
	return nil, false, errors.New("wrong")
}).as(saslOTP)

const specWords = "word:fern hang brow bong herd tog"

func TestAbort(t *testing.T) {
	inBubble(t, func(t *testing.T, d Dialect) {
		var exchange context.Context
		watched := specOTP
		watched.New = func(ctx context.Context, login *Login) sasl.Server {
			exchange = ctx
			return specOTP.New(ctx, login)
		}
		client, server := joinInMemory(t, Config{}, Config{Dialect: d, Mechanisms: []Mechanism{watched}})
		gaveUp := errors.New("no password at hand")
		wantErr(t, client.Authenticate(t.Context(), otpClient{user: "blockmaster", err: gaveUp}), gaveUp)
		wantErr(t, exchange.Err(), context.Canceled)
		wantIdentity(t, server, "", "")
		check(t, client.Authenticate(t.Context(), otpClient{user: "blockmaster", response: specWords}))
		wantIdentity(t, server, "bob", "OTP")
	})
}

func TestOneTuningChannelAtATime(t *testing.T) {
	eachDialect(t, func(t *testing.T, d Dialect) {
		client, _ := join(t, Config{Dialect: d, TLS: serverTLS, Mechanisms: []Mechanism{specOTP, anonymous}})
		_, err := client.Start(t.Context(), Proposal{URI: client.wire.saslURI(saslOTP)})
		check(t, err)
		wantCode(t, client.Authenticate(t.Context(), sasl.NewAnonymousClient("")), CodeNotTaken)
		wantCode(t, client.StartTLS(t.Context(), clientTLS), CodeNotTaken)
	})
}

func TestServerThatDoesNotProveItself(t *testing.T) {
	for name, script := range map[string][]string{
		"success at once": {""},
		"no rspauth":      {`realm="r",nonce="n",algorithm=md5-sess`, ""},
		"wrong rspauth":   {`realm="r",nonce="n",algorithm=md5-sess`, "rspauth=" + strings.Repeat("0", 32)},
	} {
		t.Run(name, func(t *testing.T) {
			impostor := scriptedMechanism(func([]byte) ([]byte, bool, error) {
				reply := script[0]
				script = script[1:]
				return []byte(reply), len(script) == 0, nil
			})
			client, _ := join(t, Config{Mechanisms: []Mechanism{impostor.as(digestmd5.Name)}})
			wantErr(t, client.Authenticate(t.Context(), digestClient("secret")), digestmd5.ErrServerProof)
			wantEnd(t, client, digestmd5.ErrServerProof, "")
		})
	}
}

func TestMechanismsThatBXXPCannotCarry(t *testing.T) {
	client, _ := join(t, tunable(BXXP))
	check(t, client.StartTLS(t.Context(), clientTLS))
	wantErr(t, client.Authenticate(t.Context(), digestClient("secret")), ErrUnsupported)
	wantErr(t, client.Authenticate(t.Context(), otpClient{user: "\xff"}), ErrUnsupported)
	_, err := client.Start(t.Context(), Proposal{URI: client.wire.saslURI("PLAIN")})
	wantCode(t, err, CodeNotImplemented)
}

func BenchmarkLogin(b *testing.B) {
	for b.Loop() {
		near, far := loopback(b)
		served := background(func() error { return Serve(b.Context(), far, tunable(BEEP)) })
		client, err := Initiate(b.Context(), near, Config{})
		check(b, err)
		check(b, client.StartTLS(b.Context(), clientTLS))
		check(b, client.Authenticate(b.Context(), digestClient("secret")))
		check(b, client.Release(b.Context()))
		check(b, <-served)
	}
}

// The server would prove one name, while whoever relays the exchange believes in another.
func TestBXXPNeverAltersAnIdentity(t *testing.T) {
	client, server := join(t, Config{Dialect: BXXP, Mechanisms: []Mechanism{specOTP}})
	for _, user := range []string{"blockmaster ", "\nblockmaster"} {
		wantErr(t, client.Authenticate(t.Context(), otpClient{user: user, response: specWords}), ErrUnsupported)
	}
	for _, initial := range []string{"blockmaster", " \x00blockmaster"} {
		_, err := bxxpDialect.encodeStep(saslOTP, step{stepInitial, []byte(initial)})
		wantErr(t, err, ErrUnsupported)
	}
	wantIdentity(t, server, "", "")
}

func TestLoginReachesEveryChannel(t *testing.T) {
	eachDialect(t, func(t *testing.T, d Dialect) {
		client, _ := join(t, Config{Dialect: d, Mechanisms: []Mechanism{specOTP}, Profiles: serving(func(_ context.Context, req *Request) (Message, error) {
			return text(req.Session.Identity()), nil
		})})
		early := start(t, client)
		wantReply(t, send(t, early, "who"), "")
		check(t, client.Authenticate(t.Context(), otpClient{user: "blockmaster", response: specWords}))
		wantReply(t, send(t, early, "who"), "bob")
		wantReply(t, send(t, start(t, client), "who"), "bob")
	})
}
