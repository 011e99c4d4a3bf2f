package tlslayer

import (
	"bytes"
	"crypto/x509"
	"encoding/asn1"
	"encoding/base64"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/amqp-gw/amqp-gw/internal/textfile"
)

// contents is what a file holds, told from its bytes and never from its name or PEM labels.
type contents struct {
	certificates []*x509.Certificate
	lists        []*x509.RevocationList
	keys         [][]byte // DER, perhaps encrypted
	archives     [][]byte // PKCS #12
	unreadable   []error  // one for each certificate that is whole, and that crypto/x509 refuses
	// stray describes something that is often given by mistake, with the fix.
	stray string
}

// lacks is the error for contents without the wanted thing.
func (c *contents) lacks(wanted string) error {
	found := c.stray
	switch {
	case found != "":
	case len(c.certificates) == 0 && len(c.unreadable) > 0:
		return fmt.Errorf("%w; have it issued again", c.unreadable[0])
	case len(c.certificates) > 0:
		found = "a certificate"
	case len(c.keys) > 0:
		found = "a private key"
	case len(c.lists) > 0:
		found = "a revocation list"
	case len(c.archives) > 0:
		found = "a PKCS #12 archive"
	default:
		return fmt.Errorf("holds no %s; give one in PEM or DER form", wanted)
	}
	return fmt.Errorf("holds no %s, but %s", wanted, found)
}

func readContents(path string, limit int) (*contents, error) {
	data, err := textfile.ReadBytes(path, limit)
	if err != nil {
		return nil, err
	}
	c, err := parseContents(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return c, nil
}

func parseContents(data []byte) (*contents, error) {
	c := new(contents)
	if len(bytes.TrimSpace(data)) == 0 {
		return nil, errors.New("is empty")
	}
	if bytes.HasPrefix(data, []byte("\xfe\xed\xfe\xed")) || bytes.HasPrefix(data, []byte("\xce\xce\xce\xce")) {
		return nil, errors.New("is a Java keystore; convert it with keytool -importkeystore -deststoretype PKCS12")
	}
	if values := splitDER(data); values != nil {
		for _, der := range values {
			if err := c.add(der); err != nil {
				return nil, err
			}
		}
		return c, nil
	}
	text, err := textfile.Decode(data)
	if err != nil {
		// Notes around PEM blocks may be in any code page.
		text = strings.ReplaceAll(string(data), "\r", "\n")
	}
	if strings.Contains(text, "-----BEGIN ") {
		return c, c.addPEM(text)
	}
	if decoded, err := base64.StdEncoding.DecodeString(strings.Join(strings.Fields(text), "")); err == nil && len(decoded) > 0 {
		return parseContents(decoded) // as in a Kubernetes secret, or PEM without its first and last line
	}
	if bytes.HasPrefix(data, []byte("\x30\x80")) {
		return nil, errors.New("is in BER form, which is not read; convert it to PEM with openssl pkcs12 or openssl pkcs7")
	}
	return nil, errors.New("is not PEM, DER or PKCS #12, or is cut short; copy or export it again")
}

// splitDER returns the sequences that data consists of, or nil.
func splitDER(data []byte) (values [][]byte) {
	for len(data) > 0 && data[0] == 0x30 {
		var value asn1.RawValue
		var err error
		if data, err = asn1.Unmarshal(data, &value); err != nil {
			return nil
		}
		values = append(values, value.FullBytes)
	}
	if len(bytes.TrimSpace(data)) > 0 {
		return nil
	}
	return values
}

// pemBlock also finds blocks that were indented, joined without a line end, or put on one
// line. encoding/pem would skip those, and damaged ones, in silence.
var pemBlock = regexp.MustCompile(`(?s)-----BEGIN ([A-Z0-9 #]{1,40})-----(.*?)(-----END [A-Z0-9 #]{1,40}-----|\z)`)

func (c *contents) addPEM(text string) error {
	for i, match := range pemBlock.FindAllStringSubmatch(text, -1) {
		label, body, end := match[1], match[2], match[3]
		switch {
		case strings.HasSuffix(label, "PARAMETERS"):
			continue
		case label == "OPENSSH PRIVATE KEY":
			c.stray = "an OpenSSH key; give the key that the certificate was requested with, in PKCS #8 form"
			continue
		case strings.Contains(body, "Proc-Type:"):
			return errors.New("the key has legacy PEM encryption, which is unsafe and not read; convert it with openssl pkcs8 -topk8 -in OLD -out NEW")
		}
		der, err := base64.StdEncoding.DecodeString(strings.Join(strings.Fields(strings.ReplaceAll(body, `\n`, " ")), ""))
		if err != nil || end == "" {
			return fmt.Errorf("PEM block %d (%s) is damaged or cut short; copy or export it again", i+1, label)
		}
		if label == "TRUSTED CERTIFICATE" {
			return errors.New("holds a certificate with OpenSSL trust settings, which would be ignored; remove them with openssl x509 -in OLD -out NEW")
		}
		if err := c.add(der); err != nil {
			return fmt.Errorf("PEM block %d (%s) %w", i+1, label, err)
		}
	}
	return nil
}

func (c *contents) add(der []byte) error {
	certificate, certificateErr := x509.ParseCertificate(der)
	if certificateErr == nil {
		c.certificates = append(c.certificates, certificate)
		return nil
	}
	list, listErr := x509.ParseRevocationList(der)
	if listErr == nil {
		c.lists = append(c.lists, list)
		return nil
	}
	if _, err := x509.ParseCertificateRequest(der); err == nil {
		c.stray = "a certificate signing request; send that to your CA and give the certificate it returns"
		return nil
	}
	if name, ok := subjectOfUnreadable(der); ok {
		c.unreadable = append(c.unreadable, fmt.Errorf("certificate %q cannot be read (%w)", name, certificateErr))
		return nil
	}
	var fields []asn1.RawValue
	if _, err := asn1.Unmarshal(der, &fields); err != nil || len(fields) < 2 {
		return errors.New("is damaged; copy or export it again")
	}
	first, second := fields[0], fields[1]
	switch {
	case first.Tag == asn1.TagInteger && bytes.Equal(first.Bytes, []byte{3}):
		c.archives = append(c.archives, der)
	case first.Tag == asn1.TagInteger && len(first.Bytes) == 1, second.Tag == asn1.TagOctetString:
		c.keys = append(c.keys, der)
	case first.Tag == asn1.TagOID:
		c.stray = "a PKCS #7 bundle; convert it with openssl pkcs7 -print_certs"
	case len(fields) == 2:
		c.stray = "a public key; give the certificate and its private key"
	case isVersion1List(der):
		return errors.New("is a version 1 revocation list, which is not read; issue version 2 (with openssl ca, set crlnumber)")
	default:
		return fmt.Errorf("is neither a usable certificate (%w) nor a revocation list (%w); have it issued again", certificateErr, listErr)
	}
	return nil
}

// subjectOfUnreadable reports whether der has the outline of a certificate, which no revocation list has.
func subjectOfUnreadable(der []byte) (name string, ok bool) {
	var outline struct {
		Signed struct {
			Version                   int `asn1:"optional,explicit,default:0,tag:0"`
			Serial, Algorithm, Issuer asn1.RawValue
			Validity                  struct{ From, To asn1.RawValue }
			Subject                   asn1.RawValue
		}
	}
	if _, err := asn1.Unmarshal(der, &outline); err != nil || outline.Signed.Serial.Tag != asn1.TagInteger {
		return "", false
	}
	return subject(&x509.Certificate{RawSubject: outline.Signed.Subject.FullBytes}), true
}

// isVersion1List looks for the issue time where only a list without a version field has it.
func isVersion1List(der []byte) bool {
	var signed struct{ Fields []asn1.RawValue }
	_, err := asn1.Unmarshal(der, &signed)
	return err == nil && len(signed.Fields) > 2 && signed.Fields[2].Tag == asn1.TagUTCTime
}
