package auth

import (
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func open(string) error { return nil }

// writeUsers makes a file of cheaply hashed accounts, whose password is "secret" unless given.
func writeUsers(t testing.TB, changes ...UserChange) string {
	path := filepath.Join(t.TempDir(), "users")
	for _, change := range changes {
		if change.Password == "" {
			change.Password = "secret"
		}
		change.Cost, change.Iterations = minCost, minIterations
		must(SetUser(path, change))
	}
	return path
}

func usersOf(t testing.TB, changes ...UserChange) *Users {
	return must(LoadUsers(writeUsers(t, changes...)))
}

func respond(t *testing.T, a *Authenticator, mechanism string, peer Peer, response string) (Identity, error) {
	e, err := a.Start(t.Context(), mechanism, peer, open)
	if err != nil {
		return Identity{}, err
	}
	_, done, err := e.Next([]byte(response))
	if _, _, has := e.Password(); done == (err != nil) || (err != nil && (has || e.Identity().Name != "")) {
		t.Errorf("done is %v with the error %v and the identity %q", done, err, e.Identity().Name)
	}
	return e.Identity(), err
}

func plain(t *testing.T, a *Authenticator, user, password string) (Identity, error) {
	return respond(t, a, "PLAIN", Peer{}, "\x00"+user+"\x00"+password)
}

// summary is the name and groups, or the error.
func summary(identity Identity, err error) string {
	if err != nil {
		return err.Error()
	}
	return identity.Name + " [" + strings.Join(identity.Groups, " ") + "]"
}

func wantText(t *testing.T, got, want string) {
	t.Helper()
	if !strings.Contains(got, want) || (want != "" && strings.HasSuffix(want, "]") && got != want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func wantFailure(t *testing.T, err, kind error, text string) {
	t.Helper()
	if !errors.Is(err, kind) || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want %v: ...%s", err, kind, text)
	}
}

func certified(name string, units ...string) Peer {
	leaf := devca.New("root").Issue(devca.Request{Subject: pkix.Name{CommonName: name, OrganizationalUnit: units}}).Leaf
	return Peer{TLS: &tls.ConnectionState{PeerCertificates: []*x509.Certificate{leaf}, VerifiedChains: [][]*x509.Certificate{{leaf}}}}
}

func TestWhatIsOffered(t *testing.T) {
	scram := usersOf(t, UserChange{Name: "a", SCRAM: new(true)})
	mixed := usersOf(t, UserChange{Name: "a", SCRAM: new(true)}, UserChange{Name: "b", SCRAM: new(false)})
	tokens := must(NewTokens(TokenOptions{Issuer: "https://localhost", Audiences: []string{"x"}}))
	unverified := certified("a")
	unverified.TLS.VerifiedChains = nil
	session, _ := tlsSession(t, tls.VersionTLS13)
	for _, c := range []struct {
		options Options
		peer    Peer
		want    string
	}{
		{Options{Users: scram}, Peer{}, "SCRAM-SHA-512 SCRAM-SHA-256 PLAIN"},
		{Options{Users: scram}, session, "SCRAM-SHA-256-PLUS SCRAM-SHA-512 SCRAM-SHA-256 PLAIN"},
		{Options{Users: mixed, Anonymous: true}, session, "PLAIN ANONYMOUS"},
		{Options{Users: scram, Directory: &directory{}}, session, "PLAIN"},
		{Options{Users: scram, Tokens: tokens}, session, "PLAIN OAUTHBEARER XOAUTH2"},
		{Options{Users: scram, CertificateName: tlslayer.CommonName, NeedPassword: true}, certified("a"), "PLAIN"},
		{Options{Users: mixed, Mechanisms: []string{"plain", "SCRAM-SHA-256", "PLAIN"}}, Peer{}, "PLAIN SCRAM-SHA-256"},
		{Options{Users: mixed, CertificateName: tlslayer.CommonName}, certified("a"), "EXTERNAL PLAIN"},
		{Options{CertificateName: tlslayer.CommonName}, unverified, ""},
	} {
		a := must(New(c.options))
		offered := a.Mechanisms(c.peer)
		if got := strings.Join(offered, " "); got != c.want {
			t.Errorf("got %q, want %q", got, c.want)
		}
		for _, mechanism := range append([]string{"plain", "LOGIN"}, mechanisms...) {
			if _, err := a.Start(t.Context(), mechanism, c.peer, open); errors.Is(err, ErrDenied) == slices.Contains(offered, mechanism) {
				t.Errorf("starting %s when %q is offered: %v", mechanism, offered, err)
			}
		}
	}
	for _, mechanism := range []string{"EXTERNAL", "XOAUTH2", "ANONYMOUS", "SCRAM-SHA-256", "DIGEST-MD5"} {
		_, err := New(Options{Directory: &directory{}, Mechanisms: []string{"PLAIN", mechanism}})
		wantText(t, summary(Identity{}, err), mechanism)
	}
	if _, err := New(Options{}); err == nil {
		t.Error("no source, and no error")
	}
}

func TestMissingInitialResponse(t *testing.T) {
	a := must(New(Options{Users: usersOf(t, UserChange{Name: "alice"}), CertificateName: tlslayer.CommonName, Anonymous: true}))
	for mechanism, c := range map[string]struct {
		response []byte
		name     string
	}{"PLAIN": {[]byte("\x00alice\x00secret"), "alice"}, "EXTERNAL": {nil, "cert:alice"}, "ANONYMOUS": {[]byte("alice"), "anonymous:"}} {
		e := must(a.Start(t.Context(), mechanism, certified("alice"), open))
		if challenge, done, err := e.Next(nil); challenge == nil || len(challenge) > 0 || done || err != nil {
			t.Errorf("%s: got %q, %v, %v; want an empty challenge", mechanism, challenge, done, err)
		}
		if _, done, err := e.Next(c.response); !done || e.Identity().Name != c.name {
			t.Errorf("%s: got %q, %v", mechanism, e.Identity().Name, err)
		}
		if user, password, ok := e.Password(); ok != (mechanism == "PLAIN") || (ok && user+password != "alicesecret") {
			t.Errorf("%s: got the password %q, %q, %v", mechanism, user, password, ok)
		}
		_, _, err := e.Next(c.response)
		wantFailure(t, err, ErrDenied, "after the end")
	}
}

func TestGateComesFirst(t *testing.T) {
	d, closed := &directory{}, errors.New("back off")
	a := must(New(Options{Users: usersOf(t, UserChange{Name: "a"}), Directory: d, Mechanisms: []string{"PLAIN", scram256}}))
	for mechanism, response := range map[string]string{"PLAIN": "\x00b,c\x00secret", scram256: "n,,n=b=2Cc,r=x"} {
		var names []string
		e := must(a.Start(t.Context(), mechanism, Peer{}, func(user string) error { names = append(names, user); return closed }))
		if _, _, err := e.Next([]byte(response)); !errors.Is(err, closed) || !slices.Equal(names, []string{"b,c"}) || d.calls.Load() > 0 {
			t.Errorf("%s: got %v after the gate saw %q", mechanism, err, names)
		}
	}
}

func TestExternal(t *testing.T) {
	alone := must(New(Options{CertificateName: tlslayer.CommonName, Anonymous: true}))
	beside := must(New(Options{CertificateName: tlslayer.CommonName, Directory: &directory{}}))
	for _, c := range []struct {
		a             *Authenticator
		peer          Peer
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
		wantText(t, summary(respond(t, c.a, "EXTERNAL", c.peer, c.authzid)), c.want)
	}
}

func TestRecheck(t *testing.T) {
	path := writeUsers(t, UserChange{Name: "alice", Groups: []string{"ops"}})
	issuer := peers.StartIssuer(t)
	tokenOptions := TokenOptions{Issuer: issuer.URL, Audiences: []string{peers.Audience}, KeysFile: peers.WriteFile(t, "keys", issuer.Keys(t))}
	options := func() Options {
		return Options{Users: must(LoadUsers(path)), Directory: &directory{}, Tokens: must(NewTokens(tokenOptions)), CertificateName: tlslayer.CommonName, Anonymous: true}
	}
	retoken := func(change func(*TokenOptions)) func(*Options) {
		return func(o *Options) {
			changed := tokenOptions
			change(&changed)
			o.Tokens = must(NewTokens(changed))
		}
	}
	edit := func(change UserChange) func(*Options) {
		return func(o *Options) {
			edited := peers.WriteFile(t, "users", readFile(path))
			change.Cost = minCost
			must(SetUser(edited, change))
			o.Users = must(LoadUsers(edited))
		}
	}
	a, peer := must(New(options())), certified("carol")
	identities := []Identity{
		must(plain(t, a, "alice", "secret")), must(plain(t, a, "bob", "secret")), must(respond(t, a, "EXTERNAL", peer, "")),
		must(plain(t, a, "", issuer.Token(t, "dave", ""))), Anonymous(),
	}
	issuer.Rotate(t)
	for name, c := range map[string]struct {
		change  func(*Options)
		refused string
	}{
		"nothing":        {func(*Options) {}, ""},
		"another user":   {edit(UserChange{Name: "zoe", Password: "x"}), ""},
		"password":       {edit(UserChange{Name: "alice", Password: "x"}), "alice"},
		"groups":         {edit(UserChange{Name: "alice", Groups: []string{}}), ""},
		"user removed":   {func(o *Options) { o.Users = usersOf(t, UserChange{Name: "zoe"}) }, "alice"},
		"name taken":     {edit(UserChange{Name: "Bob", Password: "x"}), "bob"},
		"only anonymous": {func(o *Options) { *o = Options{Anonymous: true} }, "alice bob cert:carol jwt:dave"},
		"only tokens":    {func(o *Options) { *o = Options{Tokens: o.Tokens} }, "alice bob cert:carol jwt:dave anonymous:"},
		"only certs":     {func(o *Options) { *o = Options{CertificateName: o.CertificateName} }, "alice bob cert:carol jwt:dave anonymous:"},
		"name field":     {func(o *Options) { o.CertificateName = tlslayer.Subject }, "cert:carol"},
		"mechanisms":     {func(o *Options) { o.Mechanisms = []string{"PLAIN"} }, "cert:carol"},
		"audience":       {retoken(func(o *TokenOptions) { o.Audiences = []string{"other"} }), "jwt:dave"},
		"issuer":         {retoken(func(o *TokenOptions) { o.Issuer = "other" }), "jwt:dave"},
		"claim":          {retoken(func(o *TokenOptions) { o.NameClaim = "email" }), "jwt:dave"},
		"key":            {retoken(func(o *TokenOptions) { o.KeysFile = peers.WriteFile(t, "keys", issuer.Keys(t)) }), "jwt:dave"},
	} {
		changed := options()
		c.change(&changed)
		var refused []string
		for _, identity := range identities {
			if _, err := must(New(changed)).Recheck(identity, peer); errors.Is(err, ErrDenied) {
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
		{"PLAIN", "\x00" + strings.Repeat("a", maxNameBytes+1) + "\x00pw", ""},
		{"SCRAM-SHA-1", "n,,n=a=3D2C=2C,r=x", "a=2C,"},
		{scram256, "y,a=alice,n=alice,r=x,z=1", "alice"},
		{scram256, "n,a=bob,n=alice,r=x", ""},
		{scram256, "n,,n=alice,r=x,n=bob", ""},
		{scram256, "n,,m=x,n=alice,r=x", ""},
		{scram256, "n,,n=a=41,r=x", ""},
		{scram256, "n,,n=gu\u00adest,r=x", ""},
		{"ANONYMOUS", "alice", "anonymous:"},
		{"AMQPLAIN", "\x00alice\x00pw", ""},
	} {
		if got, err := ClaimedName(c.mechanism, []byte(c.response)); got != c.want || errors.Is(err, ErrDenied) != (c.want == "") {
			t.Errorf("%s %.40q: got %q, %v", c.mechanism, c.response, got, err)
		}
	}
}
