//go:build linux

package faults

import (
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"software.sslmate.com/src/go-pkcs12"

	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

// The marker repeats a short word, so that a piece of it is found too.
const markerWord = "Zq7xW9"

var marker = strings.Repeat(markerWord, 6)

// leak returns the first line that holds a secret: as it is, in hex, as Go prints bytes, or in base64 at any offset.
func leak(text string, secrets ...string) string {
	var forms []string
	for _, secret := range secrets {
		forms = append(forms, secret, hex.EncodeToString([]byte(secret)), fmt.Sprintf("% x", secret), strings.Trim(fmt.Sprintf("%d", []byte(secret)), "[]"))
		for offset := range 3 {
			encoded := base64.RawStdEncoding.EncodeToString(append(make([]byte, offset), secret...))
			forms = append(forms, encoded[(offset*4+2)/3:len(encoded)-1])
		}
	}
	for line := range strings.Lines(text) {
		if slices.ContainsFunc(forms, func(form string) bool { return strings.Contains(strings.ToLower(line), strings.ToLower(form)) }) {
			return line
		}
	}
	return ""
}

func wantNoSecret(t *testing.T, where, text string, more ...string) {
	t.Helper()
	if line := leak(text, append(more, markerWord)...); line != "" {
		t.Errorf("%s shows a secret: %.600s", where, line)
	}
}

func TestTheSearchFindsEachFormOfTheMarker(t *testing.T) {
	for _, before := range []string{"", "\x00", "a\x00"} {
		data := []byte(before + markerWord + "!")
		for _, form := range []string{string(data), fmt.Sprintf("%X", data), fmt.Sprintf("%v", data), base64.StdEncoding.EncodeToString(data)} {
			if leak(form, markerWord) == "" {
				t.Errorf("%q is overlooked", form)
			}
		}
	}
}

// wantDiscreet searches all that a server shows, and stops it.
func (s *server) wantDiscreet(t *testing.T, more ...string) {
	t.Helper()
	for _, page := range []string{"/", "/metrics", "/readyz", "/api/status", "/api/connections"} {
		for _, token := range []string{marker, marker + "-wrong"} {
			_, body := s.get(t, page, token)
			wantNoSecret(t, page, body, more...)
		}
	}
	s.Stop()
	wantNoSecret(t, "the log", s.Output(), more...)
}

func runDiscreetly(t *testing.T, settings peers.Settings, stdin string, args ...string) peers.Result {
	t.Helper()
	result := peers.Run(t, settings, stdin, args...)
	wantNoSecret(t, fmt.Sprint(args), result.Stdout+result.Stderr)
	return result
}

func lockedKey(t *testing.T, password string) string {
	archive, err := pkcs12.Modern.Encode(identity.Key, identity.Leaf, nil, password)
	must(t, err)
	return peers.WriteFile(t, "identity.p12", archive)
}

func debugWithMarkers(t *testing.T) peers.Settings {
	return peers.Settings{"LOG_LEVEL": "debug", "TLS_CERT": lockedKey(t, marker), "TLS_KEY": "", "TLS_KEY_PASSWORD": marker, "ADMIN_TOKEN": marker}
}

// secretLogins are each mechanism's messages with the secret in its place, and out of it.
func secretLogins(secret, hostname string) (logins [][]byte) {
	for mechanism, exchanges := range map[string][][]string{
		"PLAIN":         {{"\x00alice\x00%"}, {"\x00nobody\x00%"}, {"bob\x00alice\x00%"}, {"alice\x00%"}, {"\x00alice\x00%\x00"}, {"\x00alice\x00\xff%"}},
		"XOAUTH2":       {{"user=alice\x01auth=Bearer %\x01\x01", ""}, {"user=alice\x01auth=%\x01\x01", ""}, {"auth=Bearer %", ""}},
		"OAUTHBEARER":   {{"n,a=alice,\x01auth=Bearer %\x01\x01", "\x01"}, {"n,,\x01auth=%\x01\x01", "\x01"}, {"n,,\x01%\x01\x01", "%"}},
		"SCRAM-SHA-256": {{"n,,n=alice,r=x", "c=biws,r=x,p=%"}, {"n,,n=alice,r=x", "%"}, {"n,,%"}},
		"SCRAM-SHA-512": {{"n,,n=alice,r=x", "c=%,r=%,p=" + base64.StdEncoding.EncodeToString([]byte(secret))}},
		"OTP":           {{"\x00alice", "hex:%"}, {"\x00alice", "word:% % % % % %"}, {"\x00alice", "init-hex:%:md5 9 seed:%"}, {"\x00alice", "%:%"}, {"\x00alice"}},
		"ANONYMOUS":     nil, "EXTERNAL": nil, "SCRAM-SHA-256-PLUS": nil, "CRAM-MD5": nil,
	} {
		for _, exchange := range append(exchanges, []string{"%", "%"}) {
			// The last response answers any challenge that is left.
			frames := wire.Encode(saslframe.Init{Mechanism: mechanism, Hostname: hostname})
			for _, message := range append(exchange, "%") {
				frames = append(frames, wire.Encode(saslframe.Response{Data: []byte(strings.ReplaceAll(message, "%", secret))})...)
			}
			logins = append(logins, frames)
		}
	}
	return logins
}

func TestNoMechanismShowsASecret(t *testing.T) {
	t.Parallel()
	issuer, slapd, redis := peers.StartIssuer(t), peers.StartSlapd(t), peers.StartRedis(t)
	s := startSacred(t, marker, debugWithMarkers(t).With(peers.Settings{"SACRED_STORE_KEY": marker}))
	succeeds(t, runDiscreetly(t, s.settings, marker+"\n"+marker+"\n", "sacred", "put", "-u", "alice", "broker", "--broker-user", "orders"))
	open, strict := wire.StartBroker(t).Address, wire.StartBroker(t, "alice").Address
	service := fmt.Sprintf("upstream: 'amqp://service:%s@%s', ", marker, open)
	users := "users_file: " + cheapUsers(t, marker, "--scram", "--iterations", "4096")
	bridge := fmt.Sprintf("sacred: %q, sacred_ca: %q", s.settings["SACRED"], s.settings["SACRED_CA"])
	directory := fmt.Sprintf("ldap_url: %q, ldap_ca: %q, ldap_timeout: 1m, ldap_user_base: %q, ldap_bind_dn: %q, ldap_bind_password: ",
		slapd.URL, slapd.CAFile, peers.LDAPPeople, peers.LDAPSearcher)
	token := issuer.Token(t, "alice", `"private": "`+marker+`"`)
	type route struct{ settings, password, want string }
	routes := map[string]route{
		"passthrough": {"upstream: 'amqp://" + open + "', mechanisms: [PLAIN, XOAUTH2, OAUTHBEARER, SCRAM-SHA-256, CRAM-MD5]", marker, admitted},
		"refused":     {"upstream: 'amqp://" + strict + "'", marker, "auth"},
		"unreachable": {"upstream: 'amqp://" + peers.FreeAddress(t) + "'", marker, "sys-temp"},
		"users":       {service + users + ", allow_anonymous: true", marker, admitted},
		"service":     {strings.Replace(service, open, strict, 1) + users, marker, "sys-perm"},
		"tokens":      {service + fmt.Sprintf("jwt_issuer: %q, jwt_ca: %q, jwt_audience: %s", issuer.URL, issuer.CAFile, peers.Audience), token, admitted},
		"ldap":        {service + directory + peers.LDAPSearcherPassword, peers.LDAPUserPassword, admitted},
		"searcher":    {service + directory + marker, marker, "sys-perm"},
		"sacred":      {service + bridge, marker, admitted},
		"otp":         {service + bridge + ", mechanisms: [PLAIN, OTP]", marker, admitted},
		"credential":  {"upstream: 'amqp://" + strict + "', upstream_login: sacred, " + bridge, marker, "sys-perm"},
		"node":        {"upstream: '" + s.settings["SACRED"] + "', " + bridge, marker, admitted},
	}
	file := "routes:\n"
	for name, r := range routes {
		file += fmt.Sprintf("- {name: %s, hostnames: %[1]s, %s}\n", name, r.settings)
	}
	g := startGateway(t, debugWithMarkers(t).With(peers.Settings{
		"CONFIG": peers.WriteFile(t, "gw.yaml", file), "PROXY_FROM": "127.0.0.1", "REDIS_URL": "redis://:" + marker + "@" + redis.Address,
	}))
	// Each attempt has an address of its own, so that no back-off keeps it from being checked.
	var sources atomic.Uint32
	newSource := func() []byte {
		return fmt.Appendf(nil, "PROXY TCP6 2001:db8:%x::1 ::1 1 1\r\n", sources.Add(1))
	}
	for name, r := range routes {
		wantVerdict(t, enter(wire.Dial(t, g.address), newSource(), wire.Plain("alice", r.password, name), wire.Open("")), r.want)
	}
	once := s.enrol(t, marker)
	for _, want := range []string{admitted, "auth"} {
		wantVerdict(t, knock(g.address, newSource(), otpLogin("otp", once), wire.Open("")), want)
	}
	_, oneTime, _ := strings.Cut(once.response, ":")
	together(t, routes, func(t *testing.T, _ route) {
		name := path.Base(t.Name())
		secret := marker + "-wrong"
		if name == "tokens" {
			secret = token[:strings.LastIndex(token, ".")+1] + secret
		}
		for _, login := range secretLogins(secret, name) {
			wantNoSecret(t, "a verdict", knock(g.address, newSource(), login, wire.Open("")))
			_, page := g.get(t, "/api/status", marker) // which keeps only the latest refusals
			wantNoSecret(t, "the page", page)
		}
	})
	init := wire.Plain("alice", marker, "passthrough")
	for _, misplaced := range [][][]byte{
		{init}, {wire.SASL, wire.Encode(saslframe.Response{Data: []byte(marker)})}, {wire.SASL, init, init}, {wire.SASL, init, wire.AMQP, init},
		{wire.AMQP, init}, {wire.TLS, init}, {[]byte("GET /?token=" + marker + " HTTP/1.1\r\nAuthorization: Bearer " + marker + "\r\n\r\n")},
	} {
		answer, _ := io.ReadAll(wire.Dial(t, g.address).Send(newSource()).Send(misplaced...))
		wantNoSecret(t, "an answer", string(answer))
	}
	g.WaitLine(t, "Redis is down")
	g.Signal(t, syscall.SIGHUP)
	g.WaitLog(t, "reloaded")
	for _, args := range [][]string{{"check"}, {"check", "--json"}, {"connections", "list"}, {"connections", "list", "--json"}} {
		succeeds(t, runDiscreetly(t, g.settings, "", args...))
	}
	g.wantDiscreet(t, oneTime, peers.LDAPUserPassword, peers.LDAPSearcherPassword, token[:40], token[len(token)-40:])
	s.wantDiscreet(t, oneTime)
}

func TestNoCommandShowsASecret(t *testing.T) {
	t.Parallel()
	s := startSacred(t, marker, debugWithMarkers(t).With(peers.Settings{"SACRED_STORE_KEY": marker}))
	issuer := peers.StartIssuer(t)
	g := startGateway(t, debugWithMarkers(t).With(peers.Settings{
		"UPSTREAM_FILE": peers.WriteFile(t, "upstream", "amqp://service:"+marker+"@"+wire.StartBroker(t).Address),
		"USERS_FILE":    cheapUsers(t, marker, "--scram", "--iterations", "4096"), "MECHANISMS": "PLAIN,SCRAM-SHA-256,OAUTHBEARER,XOAUTH2",
		"JWT_ISSUER": issuer.URL, "JWT_CA": issuer.CAFile, "JWT_AUDIENCE": peers.Audience,
	}))
	right, wrong, garbled := marker+"\n", marker+"-wrong\n", marker+"\a\xff\n"
	fill := strings.NewReplacer("URL", "amqps://"+g.address+" --ca "+s.settings["SACRED_CA"], "USERS", t.TempDir()+"/users", "MARKER", marker,
		"KEY", lockedKey(t, marker), "WRONG", peers.WriteFile(t, "wrong", wrong), "BACKUP", t.TempDir()+"/backup", "ADDRESS", g.address, "ADMIN", g.admin)
	for _, c := range []struct {
		code           int
		stdin, command string
	}{
		{0, right, "probe URL -u alice --json"},
		{0, right, "probe URL -u alice --mechanism SCRAM-SHA-256"},
		{1, wrong, "probe URL -u alice"},
		{1, marker + "\a\n", "probe URL -u alice --mechanism SCRAM-SHA-256"},
		{1, wrong, "probe URL -u alice --mechanism OAUTHBEARER"},
		{1, wrong, "probe URL -u alice --mechanism XOAUTH2"},
		{1, "", "probe URL --cert KEY --key-password-file WRONG"},
		{2, "", "probe amqps://alice:MARKER@ADDRESS"},
		{2, "", "probe amqps://alice:%MARKER@ADDRESS"},
		{0, right, "user add --file USERS alice --cost 4"},
		{1, marker + marker + right, "user add --file USERS alice"},
		{1, garbled, "user add --file USERS alice --scram"},
		{1, "", "user list --file WRONG"},
		{2, "", "connections list --admin http://alice:MARKER@ADMIN"},
		{2, "", "sacred info --server sacred://alice:MARKER@ADDRESS"},
		{1, wrong, "sacred list -u alice"},
		{1, right, "sacred create -u alice --invitation MARKER"},
		{0, right + right, "sacred passwd -u alice"},
		{0, right, "sacred put -u alice key WRONG"},
		{1, right, "sacred put -u alice key WRONG"},
		{1, right, "sacred put -u alice broker --broker-cert KEY --broker-password-file WRONG"},
		{0, right, "sacred list -u alice --json"},
		{0, right + right, "sacred otp init -u alice"},
		{1, right + markerWord + "\n", "sacred otp init -u alice"},
		{0, right, "sacred list -u alice --otp"},
		{1, wrong, "sacred list -u alice --otp"},
		{1, wrong, "sacred list -u alice --otp-ask"},
		{0, right, "sacred otp calc otp-sha1 497 ke123456"},
		{0, right, "sacred accounts reset alice"},
		{0, "", "sacred accounts list --json"},
		{0, "", "sacred backup BACKUP"},
		{1, "", "sacred restore BACKUP --key-file WRONG"},
	} {
		if result := runDiscreetly(t, s.settings, c.stdin, strings.Fields(fill.Replace(c.command))...); result.ExitCode != c.code {
			t.Errorf("%s: %+v", c.command, result)
		}
	}
	g.wantDiscreet(t)
	s.wantDiscreet(t)
}
