package sacred

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/amqp-gw/amqp-gw/internal/beep/digestmd5"
	"github.com/amqp-gw/amqp-gw/internal/sacred/store"
)

const (
	// DefaultRealm is fixed, not the host's name: a verifier works in one realm only.
	DefaultRealm = "amqp-gw"
	// saslService is the SASL service name.
	saslService = "sacred"

	profileURI         = "http://iana.org/beep/sacred"
	namespace          = "urn:sacred-2002-12-19"
	dsNamespace        = "http://www.w3.org/2000/09/xmldsig#"
	extensionNamespace = "urn:amqp-gw:sacred:1"
	sacredPrefix       = ` xmlns:sacred="` + namespace + `"`
)

const (
	// MaxFileBytes is the size of file that is sure to fit in an upload.
	MaxFileBytes = 1 << 20
	// MaxRequestBytes bounds a request with its MIME headers. It has room for such a file in wrapped base64.
	MaxRequestBytes = 3 << 19

	maxNameBytes    = 255
	maxRequestNodes = 2048

	// The client takes whatever our server can send.
	maxReplyBytes       = store.MaxAccountBytes + 1<<20
	maxReplyNodes       = store.MaxCredentials * maxRequestNodes
	maxReplyCredentials = 4 * store.MaxCredentials
)

// Verifier returns what a server keeps in place of a password.
func Verifier(user, realm, password string) []byte {
	verifier := digestmd5.NewVerifier(user, realm, password)
	return verifier[:]
}

// CheckName reports whether name can be an account name, realm or selector. The error calls it what.
func CheckName(what, name string) error {
	if name == "" || len(name) > maxNameBytes || !utf8.ValidString(name) ||
		strings.TrimSpace(name) != name || strings.ContainsFunc(name, unfitForName) {
		return fmt.Errorf("%s must be 1 to %d bytes of UTF-8, without control characters or space at its ends", what, maxNameBytes)
	}
	return nil
}

// unfitForName does not ask whether r is assigned, so the answer holds in every version of Unicode.
func unfitForName(r rune) bool {
	return notXMLChar(r) || unicode.In(r, unicode.Cc, unicode.Bidi_Control, unicode.Zl, unicode.Zp)
}
