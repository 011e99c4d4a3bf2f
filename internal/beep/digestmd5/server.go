package digestmd5

import (
	"crypto/rand"
	"crypto/subtle"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/emersion/go-sasl"
)

// ServerConfig describes a server. Errors from its functions come out of Next unchanged.
type ServerConfig struct {
	// Realms are offered to the client, which must choose one. With none, any realm is looked up.
	Realms []string
	// Services are the service names accepted in digest-uri, such as "sacred".
	Services []string
	// AcceptHost reports whether a host in digest-uri is one of this server's names. It is required.
	AcceptHost func(host string) bool
	// Lookup finds a user's verifier. Names are in UTF-8. It is required.
	Lookup func(user, realm string) (v Verifier, found bool, err error)
	// Authorize is called once the user has proven the password, and may still refuse. The
	// authzid is empty unless the user asks to act as someone else. If Authorize is nil, that is refused.
	Authorize func(user, realm, authzid string) error
}

type server struct {
	ServerConfig
	nonce            string
	challenged, over bool
}

// NewServer returns the server's side of one exchange. Its last step returns rspauth together with
// success. It offers no subsequent authentication, and answers an attempt at one with a challenge (section 2.2.2).
func NewServer(config ServerConfig) sasl.Server {
	return &server{ServerConfig: config, nonce: rand.Text()}
}

func (s *server) Next(response []byte) (challenge []byte, done bool, err error) {
	switch {
	case s.over:
		return nil, false, sasl.ErrUnexpectedClientResponse
	case !s.challenged:
		s.challenged = true
		challenge, err = s.challenge()
		return challenge, false, err
	}
	s.over = true
	rspauth, err := s.verify(response)
	if err != nil {
		return nil, false, err
	}
	return []byte("rspauth=" + rspauth), true, nil
}

func (s *server) challenge() ([]byte, error) {
	var b []byte
	for _, realm := range s.Realms {
		b = append(b, "realm="+quote(realm)+","...)
	}
	b = append(b, "nonce="+quote(s.nonce)+`,qop="auth",algorithm=md5-sess,charset=utf-8`...)
	if len(b) > maxChallenge {
		return nil, fmt.Errorf("DIGEST-MD5: the realms make the challenge longer than %d octets", maxChallenge)
	}
	return b, nil
}

func (s *server) verify(response []byte) (rspauth string, err error) {
	d, err := s.parseResponse(response)
	if err != nil {
		return "", err
	}
	user, realm, authzid := d.get("username", ""), d.get("realm", ""), d.get("authzid", "")
	if !d.utf8() {
		user = fromLatin1(user)
	}
	if !utf8.ValidString(user) || !utf8.ValidString(realm) || !utf8.ValidString(authzid) {
		return "", invalid("a name is not UTF-8")
	}
	verifier, found, err := s.Lookup(user, realm)
	if err != nil {
		return "", err
	}
	// An unknown user costs the same work as a known one.
	t := transcript{
		verifier: verifier, nonce: s.nonce, cnonce: d.get("cnonce", ""),
		qop: d.get("qop", qopAuth), uri: d.get("digest-uri", ""), authzid: d["authzid"],
	}
	if subtle.ConstantTimeCompare([]byte(d.get("response", "")), []byte(t.response())) != 1 || !found {
		return "", ErrRefused
	}
	if authzid == user {
		authzid = ""
	}
	if s.Authorize != nil {
		err = s.Authorize(user, realm, authzid)
	} else if authzid != "" {
		err = fmt.Errorf("DIGEST-MD5: %q may not act as %q", user, authzid)
	}
	return t.rspauth(), err
}

func (s *server) parseResponse(response []byte) (directives, error) {
	d, err := parseDirectives(response, maxResponse)
	if err != nil {
		return nil, err
	}
	err = d.check([]string{"username", "nonce", "cnonce", "nc", "digest-uri", "response"},
		[]string{"realm", "qop", "maxbuf", "charset", "cipher", "authzid"})
	switch uri := d.get("digest-uri", ""); {
	case err != nil:
		return nil, err
	case d.get("nonce", "") != s.nonce:
		return nil, invalid("the nonce is not that of the challenge")
	case d.get("nc", "") != firstUse:
		return nil, invalid("nc is not " + firstUse)
	case !strings.EqualFold(d.get("qop", qopAuth), qopAuth):
		return nil, invalid("qop is not auth")
	case len(s.Realms) > 0 && !slices.Contains(s.Realms, d.get("realm", "")):
		return nil, invalid(fmt.Sprintf("realm %.100q was not offered", d.get("realm", "")))
	case !s.acceptURI(uri):
		return nil, invalid(fmt.Sprintf("digest-uri %.100q does not name this server", uri))
	}
	return d, nil
}

// acceptURI checks service/host, or service/host/name for a replicated service. There the name is
// the one that the client set out to reach, so it is the one that must be ours.
func (s *server) acceptURI(uri string) bool {
	parts := strings.Split(uri, "/")
	return (len(parts) == 2 || len(parts) == 3) && !slices.Contains(parts, "") &&
		slices.ContainsFunc(s.Services, func(service string) bool { return strings.EqualFold(service, parts[0]) }) &&
		s.AcceptHost(parts[len(parts)-1])
}
