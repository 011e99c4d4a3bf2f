package digestmd5

import (
	"crypto/md5"
	"encoding/base64"
	"errors"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

const (
	elwood       = "elwood.innosoft.com"
	rfcChallenge = `realm="elwood.innosoft.com",nonce="OA6MG9tEQGm2hh",qop="auth",algorithm=md5-sess,charset=utf-8`
	rfcResponse  = `charset=utf-8,username="chris",realm="elwood.innosoft.com",nonce="OA6MG9tEQGm2hh",nc=00000001,` +
		`cnonce="OA6MHXh6VqTrRk",digest-uri="imap/elwood.innosoft.com",response=d388dad90d4bbd760a152321f2143af7,qop=auth`
	rfcRspauth = "rspauth=ea40f60335c427b5527b84dbabcdfffd"
)

var chris = Credentials{User: "chris", Realm: elwood, Password: "secret"}

func clientOf(creds Credentials, service, host string) *Client {
	return NewClient(service, host, func([]string) (Credentials, error) { return creds, nil })
}

// serverOf returns a server that knows one account.
func serverOf(creds Credentials, service, host string) *server {
	return NewServer(ServerConfig{
		Realms: []string{creds.Realm}, Services: []string{service},
		AcceptHost: func(h string) bool { return h == host },
		Lookup: func(user, realm string) (Verifier, bool, error) {
			if user != creds.User {
				return Verifier{}, false, nil
			}
			return NewVerifier(user, realm, creds.Password), true, nil
		},
	}).(*server)
}

func rfcServer() *server {
	s := serverOf(chris, "imap", elwood)
	s.nonce, s.challenged = "OA6MG9tEQGm2hh", true
	return s
}

func exchange(c *Client, s *server) error {
	challenge, _, err := s.Next(nil)
	if err != nil {
		return err
	}
	response, err := c.Next(challenge)
	if err != nil {
		return err
	}
	rspauth, _, err := s.Next(response)
	if err != nil {
		return err
	}
	_, err = c.Next(rspauth)
	return err
}

func TestRFC2831Examples(t *testing.T) {
	acap := strings.NewReplacer("OA6MG9tEQGm2hh", "OA9BSXrbuRhWay", "OA6MHXh6VqTrRk", "OA9BSuZWMSpW8m", "imap", "acap",
		"d388dad90d4bbd760a152321f2143af7", "6084c6db3fede7352c551284490fd0fc", "ea40f60335c427b5527b84dbabcdfffd", "2f0b3d7c3c2e486600ef710726aa2eae")
	for _, example := range []*strings.Replacer{strings.NewReplacer(), acap} {
		in := example.Replace
		c, s := clientOf(chris, in("imap"), elwood), serverOf(chris, in("imap"), elwood)
		c.cnonce, s.nonce = in("OA6MHXh6VqTrRk"), in("OA6MG9tEQGm2hh")
		challenge, done, err := s.Next(nil)
		if string(challenge) != in(rfcChallenge) || done || err != nil {
			t.Fatalf("challenge %s, %v", challenge, err)
		}
		response, err := c.Next(challenge)
		if string(response) != in(rfcResponse) || err != nil || c.Finish() == nil {
			t.Fatalf("response %s, %v", response, err)
		}
		rspauth, done, err := s.Next(response)
		if string(rspauth) != in(rfcRspauth) || !done || err != nil {
			t.Fatalf("%s, %v", rspauth, err)
		}
		if _, err := c.Next(rspauth); err != nil || c.Finish() != nil {
			t.Fatal(err)
		}
		if _, done, err := s.Next(response); done || err == nil {
			t.Fatal("the response was accepted twice")
		}
	}
}

func TestCapturedExchanges(t *testing.T) {
	bob := Credentials{User: "bob", Realm: "example.org", Password: "secret"}
	for name, host := range map[string]string{"tlsplain-DIGEST-MD5": "localhost", "DIGEST-MD5-badpw": "127.0.0.1"} {
		log, err := os.ReadFile(peers.SharedFile(t, "captures/beep/vortex-vortex-"+name+".log"))
		if err != nil {
			t.Fatal(err)
		}
		var blobs [][]byte
		for _, m := range regexp.MustCompile(`<blob[^>]*>([^<]+)`).FindAllSubmatch(log, -1) {
			blob, _ := base64.StdEncoding.DecodeString(string(m[1]))
			blobs = append(blobs, blob)
		}
		d, _ := parseDirectives(blobs[1], maxResponse)
		c, s := clientOf(bob, "beep", host), serverOf(bob, "beep", host)
		c.cnonce, s.nonce, s.challenged = d.get("cnonce", ""), d.get("nonce", ""), true
		rspauth, _, err := s.Next(blobs[1])
		if strings.HasSuffix(name, "badpw") {
			if !errors.Is(err, ErrRefused) {
				t.Errorf("%s: %v", name, err)
			}
			continue
		}
		response, _ := c.Next(blobs[0])
		if _, proof := c.Next(blobs[2]); err != nil || proof != nil || string(rspauth) != string(blobs[2]) || !strings.Contains(string(response), d.get("response", "?")) {
			t.Errorf("%s: %s, %s, %v, %v", name, response, rspauth, err, proof)
		}
	}
}

func TestISO88591Rule(t *testing.T) {
	for hashed, v := range map[string]Verifier{
		"j\xfcrgen:r:p\xe4ss": NewVerifier("jürgen", "r", "päss"),
		"j\xfcrgen:r:pä€":     NewVerifier("jürgen", "r", "pä€"),
		"ü€:é:p\xe4ss":        NewVerifier("ü€", "é", "päss"),
		"u:r:\xe4":            NewVerifier("u", "r", "\xe4"),
	} {
		if v != md5.Sum([]byte(hashed)) {
			t.Errorf("not the hash of %q", hashed)
		}
	}
}

func TestServerWithoutUTF8(t *testing.T) {
	creds := Credentials{User: "jürgen", Realm: "r", Password: "päss"}
	s := serverOf(creds, "s", "h")
	s.challenged = true
	challenge := []byte(`realm="r",algorithm=md5-sess,nonce=` + quote(s.nonce))
	response, _ := clientOf(creds, "s", "h").Next(challenge)
	if _, _, err := s.Next(response); err != nil || !strings.HasPrefix(string(response), "username=\"j\xfcrgen\"") {
		t.Errorf("%q: %v", response, err)
	}
	creds.Password = "€"
	if _, err := clientOf(creds, "s", "h").Next(challenge); err == nil {
		t.Error("a password outside ISO 8859-1 was used")
	}
}

func TestRealmsAndQuoting(t *testing.T) {
	creds := Credentials{User: `a"b\c, d=é`, Realm: `"x",\`, Password: "密码:"}
	s := serverOf(creds, "s", "h")
	s.Realms = []string{"first", creds.Realm}
	c := NewClient("s", "h", func(realms []string) (Credentials, error) {
		if !slices.Equal(realms, s.Realms) {
			t.Errorf("offered %q", realms)
		}
		return creds, nil
	})
	if err := exchange(c, s); err != nil {
		t.Fatal(err)
	}
	creds.Realm = ""
	s = serverOf(creds, "s", "h")
	s.Realms = nil
	if err := exchange(clientOf(creds, "s", "h"), s); err != nil {
		t.Fatal(err)
	}
}

func TestUnknownUserLooksLikeAWrongPassword(t *testing.T) {
	for _, creds := range []Credentials{{User: "nobody", Realm: elwood}, {User: "chris", Realm: elwood, Password: "wrong"}} {
		if err := exchange(clientOf(creds, "s", "h"), serverOf(chris, "s", "h")); !errors.Is(err, ErrRefused) {
			t.Errorf("%s: %v", creds.User, err)
		}
	}
	// Nor does the zero verifier that stands in for an unknown user's open anything.
	proof := transcript{nonce: "OA6MG9tEQGm2hh", cnonce: "OA6MHXh6VqTrRk", qop: "auth", uri: "imap/" + elwood}.response()
	forged := strings.NewReplacer("chris", "nobody", "d388dad90d4bbd760a152321f2143af7", proof).Replace(rfcResponse)
	if _, _, err := rfcServer().Next([]byte(forged)); !errors.Is(err, ErrRefused) {
		t.Error(err)
	}
}

func TestAuthorization(t *testing.T) {
	denied := errors.New("denied")
	as := func(authzid string, authorize func(_, _, _ string) error) error {
		creds, s := chris, serverOf(chris, "s", "h")
		creds.AuthzID, s.Authorize = authzid, authorize
		return exchange(clientOf(creds, "s", "h"), s)
	}
	onlyAdmin := func(_, _, authzid string) error { return map[string]error{"": denied}[authzid] }
	if as("chris", nil) != nil || as("admin", nil) == nil || as("admin", onlyAdmin) != nil || !errors.Is(as("chris", onlyAdmin), denied) {
		t.Error("wrong decision")
	}
}

func TestServerChecks(t *testing.T) {
	for problem, edits := range map[string][][2]string{
		"":              {{",", " ,\r\n\t, "}, {"username=", "UserName = "}, {"nc=00000001", `nc="00000001"`}, {",qop=auth", ",x=y,x=z"}, {"chris", `ch\ris`}},
		"nonce is not":  {{"OA6MG9", "OA6MG8"}},
		"nc is not":     {{"00000001", "00000002"}},
		"qop is not":    {{"qop=auth", "qop=auth-int"}},
		"not offered":   {{`realm="elwood`, `realm="other`}, {`realm="elwood.innosoft.com",`, ""}},
		"does not name": {{"imap/", "smtp/"}, {"imap/elwood", "imap/other"}, {"imap/", "imap//"}, {"imap/", ""}, {"imap/" + elwood, "imap/" + elwood + "/other"}},
		"is missing":    {{`cnonce="OA6MHXh6VqTrRk",`, ""}, {"chris", ""}, {"response=", "x="}},
		"appears twice": {{"qop=auth", `username="root"`}, {"qop=auth", "qop=auth,QOP=auth"}},
		"charset":       {{"utf-8", "koi8-r"}},
		"not UTF-8":     {{"chris", "\xff"}},
		"longer than":   {{"chris", strings.Repeat("x", 4000)}},
		"neither":       {{"qop=auth", `qop="auth`}, {"qop=auth", "qop="}, {`"chris"`, `"chris"x`}, {"chris", "ch\x00ris"}},
		"name=value":    {{"qop=auth", "qop"}},
		"wrong passw":   {{"d388", "D388"}, {"qop=auth", `authzid=""`}},
	} {
		for _, edit := range edits {
			_, done, err := rfcServer().Next([]byte(strings.ReplaceAll(rfcResponse, edit[0], edit[1])))
			if done != (problem == "") || err != nil && !strings.Contains(err.Error(), problem) {
				t.Errorf("with %.30q: %v, want %q", edit[1], err, problem)
			}
		}
	}
}

func TestClientChecks(t *testing.T) {
	for _, edit := range [][2]string{
		{"nonce=", "x="}, {"qop=", "nonce="}, {"algorithm=", "x="}, {"md5-sess", "md5"}, {`"auth"`, `"auth-conf"`},
		{`qop="auth"`, "charset=utf-8"}, {`qop="auth"`, "stale=true,stale=true"}, {"elwood", strings.Repeat("x", 2000)},
	} {
		if _, err := clientOf(chris, "s", "h").Next([]byte(strings.Replace(rfcChallenge, edit[0], edit[1], 1))); !errors.Is(err, ErrInvalid) {
			t.Errorf("with %.30q: %v", edit[1], err)
		}
	}
	for _, rspauth := range []string{"", "rspauth=0", rfcChallenge, rfcRspauth + "," + rfcRspauth} {
		c := clientOf(chris, "imap", elwood)
		c.cnonce = "OA6MHXh6VqTrRk"
		if _, err := c.Next([]byte(strings.Replace(rfcChallenge, `"auth"`, `"auth-int, auth,x"`, 1))); err != nil {
			t.Fatal(err)
		}
		if _, err := c.Next([]byte(rspauth)); !errors.Is(err, ErrServerProof) || c.Finish() == nil {
			t.Errorf("%q: %v", rspauth, err)
		}
	}
}

func FuzzMessages(f *testing.F) {
	for _, seed := range []string{rfcChallenge, rfcResponse, rfcRspauth, `a="\"\\", ,b=c`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, message string) {
		if d, err := parseDirectives([]byte("a="+quote(message)), 3*len(message)+4); err != nil || d.get("a", "?") != message {
			t.Fatalf("quoting %q gave %q, %v", message, d, err)
		}
		if response, err := clientOf(chris, "s", "h").Next([]byte(message)); err == nil {
			if _, err := parseDirectives(response, maxResponse); err != nil {
				t.Fatalf("response %q: %v", response, err)
			}
		}
		if rspauth, done, _ := rfcServer().Next([]byte(message)); done && string(rspauth) != rfcRspauth {
			t.Fatalf("accepted %q", message)
		}
	})
}
