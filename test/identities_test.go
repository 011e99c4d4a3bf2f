package test

import (
	"crypto/tls"
	"crypto/x509/pkix"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/emersion/go-sasl"

	"github.com/amqp-gw/amqp-gw/header"
	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

// identityGateway stands before RabbitMQ with a service account, so its own checks alone decide.
type identityGateway struct{ *peers.Gateway }

func startIdentityGateway(t *testing.T, settings peers.Settings) identityGateway {
	t.Helper()
	defaults := peers.Settings{"UPSTREAM": "amqp://service:" + peers.Password("service") + "@" + peers.SharedRabbitMQ(t).Address}
	return identityGateway{peers.StartGateway(t, defaults.With(settings))}
}

func groupPolicy(t *testing.T, group string) string {
	return policyOf(t, fmt.Sprintf("name: members, groups: [%q], send: ['*'], receive: ['*']", group))
}

func (g identityGateway) admits(t *testing.T, client peers.Client, dial peers.Dial, name string) *peers.Conn {
	t.Helper()
	conn := client.MustConnect(t, dial)
	conn.RoundTrip(peers.Queue(), "hello")
	g.WaitLog(t, "admitted", "user", name)
	return conn
}

// saslSession is the SASL layer by hand, for outcome codes and for mechanisms that no client here has.
type saslSession struct {
	t       *testing.T
	conn    *tls.Conn
	offered []string
}

func (g identityGateway) startSASL(t *testing.T, config *tls.Config) (*saslSession, error) {
	t.Helper()
	socket, err := net.Dial("tcp", g.Address)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { socket.Close() })
	if err := socket.SetDeadline(time.Now().Add(peers.Patience)); err != nil {
		t.Fatal(err)
	}
	config.RootCAs, config.ServerName = g.CA.Pool(), "localhost"
	s := &saslSession{t: t, conn: tls.Client(socket, config)}
	if _, err = s.conn.Write(header.SASL.Bytes()); err == nil {
		err = header.Expect(s.conn, header.SASL)
	}
	if err == nil {
		s.offered = s.read().(saslframe.Mechanisms).Names
	}
	return s, err
}

func (g identityGateway) mustStartSASL(t *testing.T, config *tls.Config) *saslSession {
	t.Helper()
	s, err := g.startSASL(t, config)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func (s *saslSession) read() saslframe.Frame {
	s.t.Helper()
	frame, err := saslframe.Read(s.conn, 1<<16)
	if err != nil {
		s.t.Fatal(err)
	}
	return frame
}

func (s *saslSession) exchange(frame saslframe.Frame) saslframe.Frame {
	s.t.Helper()
	if err := saslframe.Write(s.conn, frame); err != nil {
		s.t.Fatal(err)
	}
	return s.read()
}

func (s *saslSession) wantOutcome(frame saslframe.Frame, want saslframe.Code) []byte {
	s.t.Helper()
	defer s.conn.Close()
	outcome, ok := s.exchange(frame).(saslframe.Outcome)
	if !ok || outcome.Code != want || (want != saslframe.OK && outcome.AdditionalData != nil) {
		s.t.Fatalf("got the outcome %v with %q (an outcome: %v), want %v", outcome.Code, outcome.AdditionalData, ok, want)
	}
	return outcome.AdditionalData
}

func (g identityGateway) wantPlainOutcome(t *testing.T, user, password string, want saslframe.Code) {
	t.Helper()
	g.mustStartSASL(t, &tls.Config{}).wantOutcome(saslframe.Init{Mechanism: "PLAIN", InitialResponse: []byte("\x00" + user + "\x00" + password)}, want)
}

func (g identityGateway) keepsSecret(t *testing.T, secrets ...string) {
	t.Helper()
	for _, secret := range secrets {
		if strings.Contains(g.Output(), secret) {
			t.Errorf("the log holds %q", secret)
		}
	}
}

func wantClosedBecause(t *testing.T, conn *peers.Conn, reason string) {
	t.Helper()
	if failure := conn.WaitClosed(); failure == nil || failure.Condition != "amqp:unauthorized-access" || !strings.Contains(failure.Description, reason) {
		t.Errorf("closed with %v, want %q", failure, reason)
	}
}

func editAccount(t *testing.T, file, password string, args ...string) {
	t.Helper()
	if result := peers.Run(t, peers.Settings{"USERS_FILE": file}, password, append([]string{"user"}, args...)...); result.ExitCode != 0 {
		t.Fatal(result.Stderr)
	}
}

func TestIdentityFromUsersFile(t *testing.T) {
	t.Parallel()
	file := filepath.Join(t.TempDir(), "users")
	for _, name := range []string{"ann", "ben"} {
		editAccount(t, file, "first-secret", "add", name, "--groups", "ops", "--cost", "4")
	}
	g := startIdentityGateway(t, peers.Settings{"USERS_FILE": file, "POLICY_FILE": groupPolicy(t, "ops"), "AUTH_CACHE": "1h"})
	var conns []*peers.Conn
	for _, client := range peers.Clients {
		conns = append(conns, g.admits(t, client, g.Dial("ann", "first-secret"), "ann"))
	}
	bystander := g.admits(t, peers.GoAMQP, g.Dial("ben", "first-secret"), "ben")
	g.wantPlainOutcome(t, "nobody", "first-secret", saslframe.Auth)

	editAccount(t, file, "second-secret", "add", "ann", "--cost", "4")
	for _, conn := range conns {
		wantClosedBecause(t, conn, "the password was changed")
	}
	g.wantPlainOutcome(t, "ann", "first-secret", saslframe.Auth)
	g.wantPlainOutcome(t, "ann", "second-secret", saslframe.OK)
	bystander.RoundTrip(peers.Queue(), "still here")
	g.keepsSecret(t, "first-secret", "second-secret")
}

func TestIdentityFromSCRAM(t *testing.T) {
	t.Parallel()
	file := filepath.Join(t.TempDir(), "users")
	editAccount(t, file, "scram-secret", "add", "ann", "--scram", "--iterations", "4096")
	g := startIdentityGateway(t, peers.Settings{"USERS_FILE": file})
	g.admits(t, peers.Proton, g.Dial("ann", "scram-secret"), "ann")
	for _, mechanism := range []string{"SCRAM-SHA-256", "SCRAM-SHA-256-PLUS"} {
		for login, want := range map[[2]string]saslframe.Code{
			{"ann", "scram-secret"}: saslframe.OK, {"ann", "wrong"}: saslframe.Auth, {"nobody", "scram-secret"}: saslframe.Auth,
		} {
			s := g.mustStartSASL(t, &tls.Config{})
			if got := strings.Join(s.offered, " "); got != "SCRAM-SHA-256-PLUS SCRAM-SHA-512 SCRAM-SHA-256 PLAIN" {
				t.Errorf("offered %s", got)
			}
			var session *tls.ConnectionState
			if strings.HasSuffix(mechanism, "-PLUS") {
				session = new(s.conn.ConnectionState())
			}
			client, first := peers.StartSCRAMClient(t, mechanism, login[0], login[1], session)
			challenge := s.exchange(saslframe.Init{Mechanism: mechanism, InitialResponse: first}).(saslframe.Challenge)
			if signature := s.wantOutcome(saslframe.Response{Data: client.Answer(challenge.Data)}, want); want == saslframe.OK {
				client.Answer(signature)
			}
		}
	}
	downgraded := saslframe.Init{Mechanism: "SCRAM-SHA-256", InitialResponse: []byte("y,,n=ann,r=abc")}
	g.mustStartSASL(t, &tls.Config{}).wantOutcome(downgraded, saslframe.Auth)
}

func TestIdentityFromCertificate(t *testing.T) {
	t.Parallel()
	const name = "spiffe://example.org/orders"
	ca, tomorrow := devca.New("clients"), time.Now().Add(24*time.Hour)
	certificate := ca.Issue(devca.Request{Subject: pkix.Name{CommonName: "x", OrganizationalUnit: []string{"ops"}}, URIs: []string{name}})
	crl := peers.WriteFile(t, "crl.pem", ca.CRL(tomorrow))
	g := startIdentityGateway(t, peers.Settings{
		"TLS_CLIENT_CA": peers.CAFile(t, ca), "TLS_CRL": crl, "TLS_CLIENT_NAME": "uri", "POLICY_FILE": groupPolicy(t, "ops"),
	})
	dial := peers.Dial{URL: g.URL, CAFile: g.CAFile, Mechanism: "EXTERNAL"}
	dial.CertFile, dial.KeyFile = peers.CertFiles(t, certificate)
	var conns []*peers.Conn
	for _, client := range peers.Clients {
		conns = append(conns, g.admits(t, client, dial, name))
	}
	external := saslframe.Init{Mechanism: "EXTERNAL", InitialResponse: []byte{}}
	bare := g.mustStartSASL(t, &tls.Config{})
	if slices.Contains(bare.offered, "EXTERNAL") {
		t.Error("EXTERNAL is offered without a certificate")
	}
	bare.wantOutcome(external, saslframe.Auth)

	var returning []*tls.Config
	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		config := &tls.Config{MaxVersion: version, Certificates: []tls.Certificate{certificate.TLS()}, ClientSessionCache: tls.NewLRUClientSessionCache(1)}
		g.mustStartSASL(t, config).wantOutcome(external, saslframe.OK)
		config.Certificates = nil // from here on, only a resumed session has the certificate
		g.mustStartSASL(t, config).wantOutcome(external, saslframe.OK)
		returning = append(returning, config)
	}

	if err := os.Rename(peers.WriteFile(t, "next.pem", ca.CRL(tomorrow, certificate)), crl); err != nil {
		t.Fatal(err)
	}
	for _, conn := range conns {
		wantClosedBecause(t, conn, "is revoked")
	}
	for _, config := range returning {
		if s, err := g.startSASL(t, config); err == nil {
			t.Errorf("a revoked certificate resumed its session, and was offered %v", s.offered)
		}
	}
	if reason := g.WaitLog(t, "refused", "kind", "tls")["reason"]; !strings.Contains(reason, "is revoked in "+crl) {
		t.Errorf("logged %q", reason)
	}
}

func TestIdentityFromToken(t *testing.T) {
	t.Parallel()
	issuer := peers.StartIssuer(t)
	settings := peers.Settings{
		"JWT_ISSUER": issuer.URL, "JWT_AUDIENCE": peers.Audience, "JWT_CA": issuer.CAFile, "JWT_GROUPS_CLAIM": "realm_access.roles",
		"USERS_FILE": peers.WriteFile(t, "users", ""), "POLICY_FILE": groupPolicy(t, "jwt:ops"),
	}
	g := startIdentityGateway(t, settings)
	const roles = `"realm_access": {"roles": ["ops"]}`
	token := issuer.Token(t, "ann", roles+`, "padding": "`+strings.Repeat("x", 1500)+`"`)
	for _, client := range peers.Clients {
		dial := g.Dial("ignored", token)
		g.admits(t, client, dial, "jwt:ann")
		if dial.Mechanism = "XOAUTH2"; client.Name != peers.Proton.Name {
			g.admits(t, client, dial, "jwt:ann")
		}
	}
	_, response, _ := sasl.NewOAuthBearerClient(&sasl.OAuthBearerOptions{Username: "ann", Token: token}).Start()
	g.mustStartSASL(t, &tls.Config{}).wantOutcome(saslframe.Init{Mechanism: "OAUTHBEARER", InitialResponse: response}, saslframe.OK)
	g.wantPlainOutcome(t, "ann", issuer.Token(t, "ann", `"aud": "another service"`), saslframe.Auth)

	for life := int64(2); ; life *= 2 { // until the machine connects within a token's life
		expiry := time.Now().Unix() + life
		conn, err := peers.GoAMQP.Connect(t, g.Dial("ann", issuer.Token(t, "ann", fmt.Sprintf(`%s, "exp": %d`, roles, expiry))))
		if err == nil {
			wantClosedBecause(t, conn, "expired")
			break
		}
		if time.Now().Unix() < expiry {
			t.Fatal(err)
		}
	}
	g.keepsSecret(t, token[strings.LastIndex(token, "."):])

	issuer.Close()
	startIdentityGateway(t, settings).wantPlainOutcome(t, "ann", token, saslframe.SysTemp)
}

func TestIdentityFromLDAP(t *testing.T) {
	t.Parallel()
	slapd := peers.StartSlapd(t)
	settings := peers.Settings{
		"LDAP_URL": slapd.StartTLSURL + "," + slapd.URL, "LDAP_CA": slapd.CAFile, "LDAP_USER_BASE": peers.LDAPPeople, "LDAP_GROUP_BASE": peers.LDAPGroups,
		"LDAP_BIND_DN": peers.LDAPSearcher, "LDAP_BIND_PASSWORD_FILE": peers.WriteFile(t, "password", peers.LDAPSearcherPassword+"\r\n"),
		"POLICY_FILE": groupPolicy(t, "ops"), "AUTH_CACHE": "1h", "LDAP_TIMEOUT": "1m", "HANDSHAKE_TIMEOUT": "1m",
	}
	g := startIdentityGateway(t, settings)
	for _, client := range peers.Clients {
		g.admits(t, client, g.Dial("Alice", peers.LDAPUserPassword), "alice")
	}
	if failure := peers.GoAMQP.Refusal(t, g.Dial("bob", peers.LDAPUserPassword)); failure.Condition != "amqp:unauthorized-access" {
		t.Errorf("bob is in no group, and got %v", failure)
	}
	g.wantPlainOutcome(t, "alice", "wrong", saslframe.Auth)
	g.wantPlainOutcome(t, "alice", "", saslframe.Auth)
	g.wantPlainOutcome(t, "a*", peers.LDAPUserPassword, saslframe.Auth)

	delete(settings, "LDAP_CA")
	startIdentityGateway(t, settings).wantPlainOutcome(t, "alice", peers.LDAPUserPassword, saslframe.SysPerm)

	slapd.Stop()
	g.wantPlainOutcome(t, "Alice", peers.LDAPUserPassword, saslframe.OK)
	g.wantPlainOutcome(t, "o(b)*", peers.LDAPUserPassword, saslframe.SysTemp)
	g.keepsSecret(t, peers.LDAPUserPassword, peers.LDAPSearcherPassword)
}
