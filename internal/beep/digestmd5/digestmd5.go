// Package digestmd5 is the SASL mechanism DIGEST-MD5 (RFC 2831), client and server, for
// authentication alone (qop=auth). It has no security layer and belongs inside TLS.
package digestmd5

import (
	"crypto/md5"
	"encoding/hex"
	"errors"
	"unicode"
	"unicode/utf8"
)

// Name is the mechanism's registered name.
const Name = "DIGEST-MD5"

const (
	maxChallenge = 2047 // octets (section 2.1.1)
	maxResponse  = 4095 // section 2.1.2
	firstUse     = "00000001"
	qopAuth      = "auth"
)

var (
	// ErrRefused is the server's error for a wrong password and for an unknown user alike.
	ErrRefused = errors.New("DIGEST-MD5: unknown user or wrong password")
	// ErrServerProof is the client's error for a server whose rspauth is wrong or missing.
	ErrServerProof = errors.New("DIGEST-MD5: the server did not prove that it knows the password")
	// ErrInvalid is wrapped by errors about a challenge or response that breaks the rules.
	ErrInvalid = errors.New("DIGEST-MD5: invalid message")
)

// A Verifier is MD5(user:realm:password). It is all that a server needs, and all that a client
// needs too: guard it like the password.
type Verifier [md5.Size]byte

// NewVerifier computes a verifier from UTF-8 strings. The user name and the password are each
// hashed as ISO 8859-1 if all of its characters are in that set (section 2.1.2.1).
func NewVerifier(user, realm, password string) Verifier {
	user, _ = toLatin1(user)
	password, _ = toLatin1(password)
	return md5.Sum([]byte(user + ":" + realm + ":" + password))
}

// toLatin1 converts s to ISO 8859-1, or returns it unchanged and false.
func toLatin1(s string) (string, bool) {
	b := make([]byte, 0, len(s))
	for _, r := range s {
		if r > unicode.MaxLatin1 {
			return s, false
		}
		b = append(b, byte(r))
	}
	return string(b), true
}

func fromLatin1(s string) string {
	var b []byte
	for _, c := range []byte(s) {
		b = utf8.AppendRune(b, rune(c))
	}
	return string(b)
}

// A transcript is what both proofs are computed from, spelled as on the wire.
type transcript struct {
	verifier                Verifier
	nonce, cnonce, qop, uri string
	authzid                 []string // at most one: an empty one differs from none
}

func (t transcript) response() string { return t.proof("AUTHENTICATE:") }

func (t transcript) rspauth() string { return t.proof(":") }

func (t transcript) proof(method string) string {
	a1 := string(t.verifier[:]) + ":" + t.nonce + ":" + t.cnonce
	for _, authzid := range t.authzid {
		a1 += ":" + authzid
	}
	return hexMD5(hexMD5(a1) + ":" + t.nonce + ":" + firstUse + ":" + t.cnonce + ":" + t.qop + ":" + hexMD5(method+t.uri))
}

func hexMD5(s string) string {
	sum := md5.Sum([]byte(s))
	return hex.EncodeToString(sum[:])
}
