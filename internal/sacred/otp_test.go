package sacred

import (
	"crypto/tls"
	"errors"
	"reflect"
	"sync/atomic"
	"testing"
	"time"

	"github.com/emersion/go-sasl"

	"github.com/amqp-gw/amqp-gw/internal/beep"
	"github.com/amqp-gw/amqp-gw/internal/beep/otp"
	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/internal/guard"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

const passphrase = "a long pass phrase"

func newSequence(t *testing.T, seed string, logins int) otp.State {
	t.Helper()
	state, err := otp.NewState(otp.Params{Algorithm: otp.MD5, Sequence: logins + 1, Seed: seed}, passphrase)
	want(t, err, nil)
	return state
}

func (s *testServer) enrol(t *testing.T, user string, logins int) {
	t.Helper()
	want(t, mustDial(t, s.address).CreateAccount(t.Context(), NewAccount{User: user, OTP: new(newSequence(t, "seed", logins))}), nil)
}

func (s *testServer) loginOTP(t *testing.T, user string, respond otp.Responder) error {
	return mustDial(t, s.address).LoginOTP(t.Context(), user, respond)
}

func onBothDialects(t *testing.T, test func(t *testing.T, dialect func(*ServerOptions))) {
	for _, dialect := range []beep.Dialect{beep.BEEP, beep.BXXP} {
		t.Run(string(dialect), func(t *testing.T) { test(t, func(o *ServerOptions) { o.Dialect = dialect }) })
	}
}

func TestASequenceRunsOutAndIsRenewed(t *testing.T) {
	onBothDialects(t, func(t *testing.T, dialect func(*ServerOptions)) {
		server, ctx := startServer(t, dialect), t.Context()
		server.enrol(t, "alice", 2)
		first, last := mustDial(t, server.address), mustDial(t, server.address)
		want(t, first.LoginOTP(ctx, "alice", otp.Passphrase("another pass phrase")), ErrWrongPassword)
		want(t, first.LoginOTP(ctx, "alice", otp.Passphrase(passphrase)), nil)
		want(t, last.LoginOTP(ctx, "alice", otp.Passphrase(passphrase)), nil)
		want(t, first.Upload(ctx, file("k", "secret")), nil)
		wantCode(t, server.loginOTP(t, "alice", otp.Passphrase(passphrase)), 534)

		wantCode(t, last.BeginOTP(ctx, newSequence(t, "seed", 5)), 553)
		want(t, last.BeginOTP(ctx, newSequence(t, "second", 5)), nil)
		wantFile(t, last, "secret")
		wantCode(t, first.BeginOTP(ctx, newSequence(t, "second", 5)), 530)

		want(t, server.loginOTP(t, "alice", func(challenge otp.Params) (string, error) {
			password, err := challenge.Compute(passphrase)
			return otp.Words.InitResponse(password, newSequence(t, "third", 1)), err
		}), nil)
		want(t, server.loginOTP(t, "alice", otp.Passphrase(passphrase)), nil)
		wantCode(t, server.loginOTP(t, "alice", otp.Passphrase(passphrase)), 534)
	})
}

func TestRefusedOTPLoginsLookAlikeAndAreThrottled(t *testing.T) {
	server, ctx := startServer(t, func(o *ServerOptions) { o.Throttle = new(stickyThrottle) }), t.Context()
	server.signUp(t, "unenrolled")
	server.enrol(t, "alice", 9)
	server.enrol(t, "locked", 9)
	want(t, server.store.SetLocked(ctx, "locked", true), nil)

	right := otp.Passphrase(passphrase)
	wrong := mustDial(t, server.address).Login(ctx, "alice", "", "") // she has no password
	want(t, wrong, ErrWrongPassword)
	for _, client := range []sasl.Client{
		otp.NewClient("nobody", "", right), otp.NewClient("unenrolled", "", right), otp.NewClient("locked", "", right),
		otp.NewClient("alice", "unenrolled", right),
	} {
		if err := mustDial(t, server.address).loginWith(ctx, client); !reflect.DeepEqual(err, wrong) {
			t.Errorf("got %v, want %v", err, wrong)
		}
	}
	for range guard.FreeFailures - 1 {
		want(t, server.loginOTP(t, "alice", otp.Passphrase("another pass phrase")), ErrWrongPassword)
	}
	want(t, server.loginOTP(t, "alice", right), ErrThrottled)
}

func TestAChallengeDoesNotOutliveItsAccount(t *testing.T) {
	server, ctx := startServer(t), t.Context()
	for user, event := range map[string]func(user string) error{
		"locked": func(user string) error { return server.store.SetLocked(ctx, user, true) },
		"made again": func(user string) error {
			defer server.enrol(t, user, 9) // with the same state
			return server.store.RemoveAccount(ctx, user)
		},
	} {
		server.enrol(t, user, 9)
		want(t, server.loginOTP(t, user, func(challenge otp.Params) (string, error) {
			want(t, event(user), nil)
			return otp.Passphrase(passphrase)(challenge)
		}), ErrWrongPassword)
	}
}

func TestBXXPSaysWhatItCannotCarry(t *testing.T) {
	server, ctx := startServer(t, func(o *ServerOptions) { o.Dialect, o.Admit = beep.BXXP, admitting(1) }), t.Context()
	client := mustDial(t, server.address)
	wantCode(t, client.CreateAccount(ctx, NewAccount{User: "alice", Password: "pw"}), 504)
	wantCode(t, client.do(ctx, request{op: opCreate, user: "alice", otp: new("")}), 553)
	want(t, client.Login(ctx, "alice", "pw", ""), ErrNoPasswords)
	_, err := Dial(patient(t), server.address, clientTLS())
	want(t, err, ErrTemporary)
}

func TestACertificateOpensTheAccountThatItNames(t *testing.T) {
	onBothDialects(t, func(t *testing.T, dialect func(*ServerOptions)) {
		var current atomic.Pointer[tls.Config]
		trust := func(crls ...string) {
			clients, err := tlslayer.LoadTrust(peers.CAFile(t, testCA), crls...)
			want(t, err, nil)
			current.Store(tlslayer.ServerConfig([]tls.Certificate{testCA.Server().TLS()}, clients))
		}
		trust()
		server, ctx := startServer(t, dialect, func(o *ServerOptions) { o.TLS, o.CertificateName = current.Load, tlslayer.CommonName.Of }), t.Context()
		dial := func(certificate *devca.Certificate) (*Client, error) {
			config := clientTLS()
			config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return new(certificate.TLS()), nil }
			return Dial(patient(t), server.address, config)
		}
		login := func(certificate *devca.Certificate, user string, expected error) *Client {
			t.Helper()
			client, err := dial(certificate)
			want(t, err, nil)
			t.Cleanup(client.Close)
			want(t, client.LoginCertificate(ctx, user), expected)
			return client
		}
		alice := testCA.Client("alice")
		want(t, login(alice, "alice", ErrWrongPassword).CreateAccount(ctx, NewAccount{User: "alice", Password: "pw"}), nil)
		server.enrol(t, "bob", 9)
		wantCode(t, login(alice, "bob", ErrWrongPassword).DeleteAll(ctx), 530)
		login(testCA.Client(""), "", ErrWrongPassword)
		wantCode(t, mustDial(t, server.address).loginWith(ctx, sasl.NewExternalClient("alice")), 535)

		session := login(alice, "", nil)
		want(t, session.DeleteAll(ctx), nil)
		want(t, server.store.SetLocked(ctx, "alice", true), nil)
		wantCode(t, session.DeleteAll(ctx), 530)
		login(alice, "alice", ErrWrongPassword)
		want(t, server.store.SetLocked(ctx, "alice", false), nil)

		session = login(alice, "alice", nil)
		trust(peers.WriteFile(t, "crl.pem", testCA.CRL(time.Now().Add(time.Hour), alice)))
		wantCode(t, session.DeleteAll(ctx), 530)
		for _, certificate := range []*devca.Certificate{alice, devca.New("another CA").Client("alice")} {
			if _, err := dial(certificate); err == nil || errors.Is(err, ErrWrongPassword) {
				t.Errorf("got %v, want a failed handshake", err)
			}
		}
	})
}
