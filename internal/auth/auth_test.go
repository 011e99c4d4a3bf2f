package auth_test

import (
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/auth/jwt"
	"github.com/amqp-gw/amqp-gw/internal/auth/users"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/internal/loader"
	"github.com/amqp-gw/amqp-gw/test/authtest"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func readFile(path string) string { return string(authtest.Must(os.ReadFile(path))) }

// writeUsers makes a file of cheaply hashed accounts, whose password is "secret" unless given.
func writeUsers(t testing.TB, changes ...users.Change) string {
	path := filepath.Join(t.TempDir(), "users")
	for _, change := range changes {
		if change.Password == "" {
			change.Password = "secret"
		}
		change.Cost, change.Iterations = 4, 4096
		authtest.Must(users.Set(path, change))
	}
	return path
}

func usersOf(t testing.TB, changes ...users.Change) *users.File {
	return authtest.Must(users.Load(writeUsers(t, changes...)))
}

func load(settings config.JWT) (*jwt.Issuers, error) {
	var l loader.Loader
	return jwt.New(&l, new(loader.Files[*jwt.KeySet]), config.Identity{JWT: settings}, nil, nil), l.Err()
}

func certified(name string, units ...string) auth.Peer {
	leaf := devca.New("root").Issue(devca.Request{Subject: pkix.Name{CommonName: name, OrganizationalUnit: units}}).Leaf
	return auth.Peer{TLS: &tls.ConnectionState{PeerCertificates: []*x509.Certificate{leaf}, VerifiedChains: [][]*x509.Certificate{{leaf}}}}
}

func TestWhatIsOffered(t *testing.T) {
	scram := usersOf(t, users.Change{Name: "a", SCRAM: new(true)})
	mixed := usersOf(t, users.Change{Name: "a", SCRAM: new(true)}, users.Change{Name: "b", SCRAM: new(false)})
	tokens := authtest.Must(load(config.JWT{Issuer: "https://localhost", Audiences: []string{"x"}}))
	unverified := certified("a")
	unverified.TLS.VerifiedChains = nil
	session, _ := authtest.TLSSession(t, tls.VersionTLS13)
	for _, c := range []struct {
		options auth.Options
		peer    auth.Peer
		want    string
	}{
		{auth.Options{Users: scram}, auth.Peer{}, "SCRAM-SHA-512 SCRAM-SHA-256 PLAIN"},
		{auth.Options{Users: scram}, session, "SCRAM-SHA-256-PLUS SCRAM-SHA-512 SCRAM-SHA-256 PLAIN"},
		{auth.Options{Users: mixed, Anonymous: true}, session, "PLAIN ANONYMOUS"},
		{auth.Options{Users: scram, Directory: &authtest.Directory{}}, session, "PLAIN"},
		{auth.Options{Users: scram, Tokens: tokens}, session, "PLAIN OAUTHBEARER XOAUTH2"},
		{auth.Options{Users: scram, CertificateName: tlslayer.CommonName, NeedPassword: true}, certified("a"), "PLAIN"},
		{auth.Options{Users: mixed, Mechanisms: []string{"plain", "SCRAM-SHA-256", "PLAIN"}}, auth.Peer{}, "PLAIN SCRAM-SHA-256"},
		{auth.Options{Users: mixed, CertificateName: tlslayer.CommonName}, certified("a"), "EXTERNAL PLAIN"},
		{auth.Options{CertificateName: tlslayer.CommonName}, unverified, ""},
	} {
		a := authtest.Route(c.options)
		offered := a.Mechanisms(c.peer)
		if got := strings.Join(offered, " "); got != c.want {
			t.Errorf("got %q, want %q", got, c.want)
		}
		for _, mechanism := range strings.Fields("plain LOGIN EXTERNAL SCRAM-SHA-256-PLUS SCRAM-SHA-512 SCRAM-SHA-256 PLAIN OAUTHBEARER XOAUTH2 OTP ANONYMOUS") {
			if _, err := a.Begin(mechanism, c.peer, nil); strings.Contains(fmt.Sprint(err), "was not offered") == slices.Contains(offered, mechanism) {
				t.Errorf("starting %s when %q is offered: %v", mechanism, offered, err)
			}
		}
	}
	for _, mechanism := range []string{"EXTERNAL", "XOAUTH2", "ANONYMOUS", "SCRAM-SHA-256", "DIGEST-MD5"} {
		_, err := auth.New(auth.Options{Directory: &authtest.Directory{}, Mechanisms: []string{"PLAIN", mechanism}})
		authtest.WantText(t, authtest.Summary(auth.Identity{}, err), mechanism)
	}
	if _, err := auth.New(auth.Options{}); err == nil {
		t.Error("no source, and no error")
	}
}

func TestOnlyAPasswordComesBackWithALogin(t *testing.T) {
	a := authtest.Route(auth.Options{Users: usersOf(t, users.Change{Name: "alice"}), CertificateName: tlslayer.CommonName, Anonymous: true})
	for mechanism, c := range map[string]struct{ response, name, password string }{
		"PLAIN": {"\x00alice\x00secret", "alice", "alicesecret"}, "EXTERNAL": {"", "cert:alice", ""}, "ANONYMOUS": {"alice", "anonymous:", ""},
	} {
		login := authtest.Must(authtest.LogIn(t.Context(), a, mechanism, certified("alice"), c.response, nil))
		if login.Identity.Name != c.name || login.User+login.Password != c.password {
			t.Errorf("%s: got %q with the password %q, %q", mechanism, login.Identity.Name, login.User, login.Password)
		}
	}
}

func TestTheClaimedNameIsKnownBeforeAnyCheck(t *testing.T) {
	d := &authtest.Directory{}
	a := authtest.Route(auth.Options{Users: usersOf(t, users.Change{Name: "a"}), Directory: d, Mechanisms: []string{"PLAIN", auth.SCRAM256}})
	for mechanism, response := range map[string]string{"PLAIN": "\x00b,c\x00secret", auth.SCRAM256: "n,,n=b=2Cc,r=x"} {
		if attempt := authtest.Must(a.Begin(mechanism, auth.Peer{}, []byte(response))); attempt.User != "b,c" || d.Calls.Load() > 0 {
			t.Errorf("%s: got the name %q after %d checks", mechanism, attempt.User, d.Calls.Load())
		}
	}
}

func TestExternal(t *testing.T) {
	alone := authtest.Route(auth.Options{CertificateName: tlslayer.CommonName, Anonymous: true})
	beside := authtest.Route(auth.Options{CertificateName: tlslayer.CommonName, Directory: &authtest.Directory{}})
	for _, c := range []struct {
		a             *auth.Authenticator
		peer          auth.Peer
		authzid, want string
	}{
		{alone, certified("alice", "ops"), "", "alice [ops]"},
		{beside, certified("alice", "ops"), "alice", "cert:alice [cert:ops]"},
		{beside, certified("alice"), "bob", "authorization identity"},
		{alone, certified("anonymous:"), "", "reserved prefix"},
		{alone, certified("alice", " JWT:ops"), "", "reserved prefix"},
		{alone, certified("alice\x00.evil"), "", "control character"},
		{alone, certified("", "ops"), "", "has no cn name"},
	} {
		authtest.WantText(t, authtest.Summary(authtest.Respond(t, c.a, "EXTERNAL", c.peer, c.authzid)), c.want)
	}
}

func TestRecheck(t *testing.T) {
	path := writeUsers(t, users.Change{Name: "alice", Groups: []string{"ops"}})
	issuer := peers.StartIssuer(t)
	tokenOptions := config.JWT{Issuer: issuer.URL, Audiences: []string{peers.Audience}, KeysFile: config.Path(peers.WriteFile(t, "keys", issuer.Keys(t)))}
	options := func() auth.Options {
		return auth.Options{Users: authtest.Must(users.Load(path)), Directory: &authtest.Directory{}, Tokens: authtest.Must(load(tokenOptions)), CertificateName: tlslayer.CommonName, Anonymous: true}
	}
	retoken := func(change func(*config.JWT)) func(*auth.Options) {
		return func(o *auth.Options) {
			changed := tokenOptions
			change(&changed)
			o.Tokens = authtest.Must(load(changed))
		}
	}
	edit := func(change users.Change) func(*auth.Options) {
		return func(o *auth.Options) {
			edited := peers.WriteFile(t, "users", readFile(path))
			change.Cost = 4
			authtest.Must(users.Set(edited, change))
			o.Users = authtest.Must(users.Load(edited))
		}
	}
	a, peer := authtest.Route(options()), certified("carol")
	identities := []auth.Identity{
		authtest.Must(authtest.Plain(t, a, "alice", "secret")), authtest.Must(authtest.Plain(t, a, "bob", "secret")), authtest.Must(authtest.Respond(t, a, "EXTERNAL", peer, "")),
		authtest.Must(authtest.Plain(t, a, "", issuer.Token(t, "dave", ""))), auth.Anonymous(),
	}
	issuer.Rotate(t)
	for name, c := range map[string]struct {
		change  func(*auth.Options)
		refused string
	}{
		"nothing":        {func(*auth.Options) {}, ""},
		"another user":   {edit(users.Change{Name: "zoe", Password: "x"}), ""},
		"password":       {edit(users.Change{Name: "alice", Password: "x"}), "alice"},
		"groups":         {edit(users.Change{Name: "alice", Groups: []string{}}), ""},
		"user removed":   {func(o *auth.Options) { o.Users = usersOf(t, users.Change{Name: "zoe"}) }, "alice"},
		"name taken":     {edit(users.Change{Name: "Bob", Password: "x"}), "bob"},
		"only anonymous": {func(o *auth.Options) { *o = auth.Options{Anonymous: true} }, "alice bob cert:carol jwt:dave"},
		"only tokens":    {func(o *auth.Options) { *o = auth.Options{Tokens: o.Tokens} }, "alice bob cert:carol jwt:dave anonymous:"},
		"only certs":     {func(o *auth.Options) { *o = auth.Options{CertificateName: o.CertificateName} }, "alice bob cert:carol jwt:dave anonymous:"},
		"name field":     {func(o *auth.Options) { o.CertificateName = tlslayer.Subject }, "cert:carol"},
		"mechanisms":     {func(o *auth.Options) { o.Mechanisms = []string{"PLAIN"} }, "cert:carol"},
		"audience":       {retoken(func(o *config.JWT) { o.Audiences = []string{"other"} }), "jwt:dave"},
		"issuer":         {retoken(func(o *config.JWT) { o.Issuer = "other" }), "jwt:dave"},
		"claim":          {retoken(func(o *config.JWT) { o.NameClaim = "email" }), "jwt:dave"},
		"key":            {retoken(func(o *config.JWT) { o.KeysFile = config.Path(peers.WriteFile(t, "keys", issuer.Keys(t))) }), "jwt:dave"},
	} {
		changed := options()
		c.change(&changed)
		var refused []string
		for _, identity := range identities {
			if _, err := authtest.Route(changed).Recheck(identity, peer); errors.Is(err, auth.ErrDenied) {
				refused = append(refused, identity.Name)
			}
		}
		if got := strings.Join(refused, " "); got != c.refused {
			t.Errorf("%s: refused %q, want %q", name, got, c.refused)
		}
	}
}

func TestClaimedName(t *testing.T) {
	for _, c := range []struct{ mechanism, response, want string }{
		{"PLAIN", "\x00alice\x00pw", "alice"},
		{"PLAIN", "alice\x00alice\x00pw", "alice"},
		{"PLAIN", "bob\x00alice\x00pw", ""},
		{"PLAIN", "\x00alice\x00pw\x00", ""},
		{"PLAIN", "\x00alice\x00", ""},
		{"PLAIN", "\x00\x00pw", ""},
		{"PLAIN", "alice\x00pw", ""},
		{"PLAIN", "\x00alice\x00\xff", ""},
		{"PLAIN", "\x00ali\nce\x00pw", ""},
		{"PLAIN", "\x00\u200bCert:alice\x00pw", ""},
		{"PLAIN", "\x00" + strings.Repeat("a", 1025) + "\x00pw", ""},
		{"SCRAM-SHA-1", "n,,n=a=3D2C=2C,r=x", "a=2C,"},
		{auth.SCRAM256, "y,a=alice,n=alice,r=x,z=1", "alice"},
		{auth.SCRAM256, "n,a=bob,n=alice,r=x", ""},
		{auth.SCRAM256, "n,,n=alice,r=x,n=bob", ""},
		{auth.SCRAM256, "n,,m=x,n=alice,r=x", ""},
		{auth.SCRAM256, "n,,n=a=41,r=x", ""},
		{auth.SCRAM256, "n,,n=gu\u00adest,r=x", ""},
		{"ANONYMOUS", "alice", "anonymous:"},
		{"AMQPLAIN", "\x00alice\x00pw", ""},
	} {
		if got, err := auth.ClaimedName(c.mechanism, []byte(c.response)); got != c.want || errors.Is(err, auth.ErrDenied) != (c.want == "") {
			t.Errorf("%s %.40q: got %q, %v", c.mechanism, c.response, got, err)
		}
	}
}
