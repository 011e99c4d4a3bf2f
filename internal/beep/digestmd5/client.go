package digestmd5

import (
	"crypto/rand"
	"crypto/subtle"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/emersion/go-sasl"
)

// Credentials are what a client logs in with, in UTF-8.
type Credentials struct {
	User, Realm, Password string
	// AuthzID, if set, is the identity to act as.
	AuthzID string
}

// A Client is the client's side of one exchange, and a [sasl.Client].
type Client struct {
	uri    string
	choose func(realms []string) (Credentials, error)
	cnonce string

	rspauth string // expected, once we have responded
	proven  bool
}

// NewClient returns a client for the service, such as "sacred", on host. It calls choose with the
// realms that the server offers, which may be none.
func NewClient(service, host string, choose func(realms []string) (Credentials, error)) *Client {
	return &Client{uri: service + "/" + host, choose: choose, cnonce: rand.Text()}
}

// Start names the mechanism, in which the server speaks first.
func (c *Client) Start() (mechanism string, initial []byte, err error) { return Name, nil, nil }

// Next answers the challenge, and then checks the server's rspauth.
func (c *Client) Next(challenge []byte) ([]byte, error) {
	switch {
	case c.proven:
		return nil, sasl.ErrUnexpectedServerChallenge
	case c.rspauth == "":
		return c.respond(challenge)
	}
	d, err := parseDirectives(challenge, maxChallenge)
	c.proven = err == nil && len(d["rspauth"]) == 1 && subtle.ConstantTimeCompare([]byte(d["rspauth"][0]), []byte(c.rspauth)) == 1
	return []byte{}, c.Finish()
}

// Finish returns [ErrServerProof] unless the server has sent the right rspauth. Whoever runs the
// exchange must ask when the server reports success, or a server could just leave it out.
func (c *Client) Finish() error {
	if !c.proven {
		return ErrServerProof
	}
	return nil
}

func (c *Client) respond(challenge []byte) ([]byte, error) {
	d, err := parseChallenge(challenge)
	if err != nil {
		return nil, err
	}
	realms := slices.Clone(d["realm"])
	if !d.utf8() {
		for i, realm := range realms {
			realms[i] = fromLatin1(realm)
		}
	}
	creds, err := c.choose(realms)
	if err != nil {
		return nil, err
	}
	user, realm, charset := creds.User, creds.Realm, "charset=utf-8,"
	if !d.utf8() {
		if _, ok := toLatin1(user + realm + creds.Password); !ok {
			return nil, errors.New("DIGEST-MD5: the server takes names and passwords only in ISO 8859-1")
		}
		user, _ = toLatin1(user)
		realm, _ = toLatin1(realm)
		charset = ""
	}

	t := transcript{
		verifier: NewVerifier(creds.User, realm, creds.Password),
		nonce:    d.get("nonce", ""), cnonce: c.cnonce, qop: qopAuth, uri: c.uri,
	}
	response := charset + "username=" + quote(user)
	if realm != "" || len(realms) > 0 {
		response += ",realm=" + quote(realm)
	}
	var authzid string
	if creds.AuthzID != "" {
		t.authzid, authzid = []string{creds.AuthzID}, ",authzid="+quote(creds.AuthzID)
	}
	response += ",nonce=" + quote(t.nonce) + ",nc=" + firstUse + ",cnonce=" + quote(t.cnonce) +
		",digest-uri=" + quote(t.uri) + ",response=" + t.response() + ",qop=" + t.qop + authzid
	if len(response) > maxResponse {
		return nil, fmt.Errorf("DIGEST-MD5: the names make the response longer than %d octets", maxResponse)
	}
	c.rspauth = t.rspauth()
	return []byte(response), nil
}

func parseChallenge(challenge []byte) (directives, error) {
	d, err := parseDirectives(challenge, maxChallenge)
	if err != nil {
		return nil, err
	}
	if err := d.check([]string{"nonce", "algorithm"}, []string{"qop", "stale", "maxbuf", "charset"}); err != nil {
		return nil, err
	}
	if !strings.EqualFold(d.get("algorithm", ""), "md5-sess") {
		return nil, invalid("algorithm is not md5-sess")
	}
	for qop := range strings.SplitSeq(d.get("qop", qopAuth), ",") {
		if strings.EqualFold(strings.Trim(qop, space), qopAuth) {
			return d, nil
		}
	}
	return nil, invalid("the server insists on a security layer, and only qop=auth is supported")
}
