package tlslayer_test

import (
	"bytes"
	"crypto/tls"
	"encoding/base64"
	"encoding/pem"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/text/encoding/unicode"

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

func wantError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("got %v, want an error with %q", err, part)
		}
	}
}

func certPEM(der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
}

func TestFormsOfABundle(t *testing.T) {
	upper := devca.New("root").Intermediate("upper")
	lower := upper.Intermediate("lower")
	server := lower.Server()
	leaf, key := certPEM(server.Leaf.Raw), string(server.KeyPEM())
	bundle := string(server.CertPEM()) + key
	expired := lower.Issue(devca.Request{Key: server.Key, NotAfter: time.Now().Add(-time.Hour)})
	keyBlock, _ := pem.Decode(server.KeyPEM())
	for name, text := range map[string]string{
		"plain":             bundle,
		"any order":         certPEM(upper.Leaf.Raw) + key + leaf + certPEM(lower.Leaf.Raw),
		"repeats, stranger": string(devca.New("other").RootPEM()) + leaf + bundle,
		"renewed, same key": certPEM(expired.Leaf.Raw) + bundle,
		"marks and CRLF":    strings.ReplaceAll(strings.ReplaceAll(bundle, "-----BEGIN", "\ufeff-----BEGIN"), "\n", "\r\n"),
		"UTF-16":            must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(bundle)),
		"no line ends":      strings.ReplaceAll(bundle, "\n", ""),
		"escaped line ends": strings.ReplaceAll(bundle, "\n", `\n`),
		"indented":          strings.ReplaceAll(bundle, "\n", "\n    "),
		"Latin-1 notes":     "friendlyName: M\xfcller\n" + bundle,
		"base64":            base64.StdEncoding.EncodeToString([]byte(bundle)),
		"DER":               string(slices.Concat(lower.Leaf.Raw, keyBlock.Bytes, server.Leaf.Raw, upper.Leaf.Raw)),
	} {
		got, err := tlslayer.LoadKeyPair(peers.WriteFile(t, "bundle", text), "", "")
		if err != nil || !slices.EqualFunc(got.Certificate, server.TLS().Certificate, bytes.Equal) {
			t.Errorf("%s: got %d certificates, %v; want the chain in order", name, len(got.Certificate), err)
		}
	}
}

func TestFilesFromOpenSSL(t *testing.T) {
	openssl, dir := peers.Need(t, "openssl"), t.TempDir()
	const p12, pkcs8 = "pkcs12 -export -in rsa.crt -inkey rsa.key -certfile ec.crt ", "pkcs8 -topk8 -in rsa.key -passout pass:secret "
	for _, command := range []string{
		"req -x509 -newkey rsa:2048 -nodes -subj /CN=rsa -keyout rsa.key -out rsa.crt",
		"req -x509 -newkey ed25519 -nodes -subj /CN=ed -keyout ed.key -out ed.crt",
		"ecparam -genkey -name prime256v1 -out ec.key",
		"req -x509 -key ec.key -subj /CN=ec -out ec.crt",
		"req -new -key ec.key -subj /CN=ec -out ec.csr",
		"x509 -in rsa.crt -outform DER -out crt.der",
		"x509 -in rsa.crt -addreject clientAuth -out trusted.crt",
		"rsa -in rsa.key -traditional -outform DER -out key.der",
		"rsa -in rsa.key -traditional -aes128 -passout pass:secret -out legacy.key",
		"rsa -in rsa.key -pubout -out public.key",
		"crl2pkcs7 -nocrl -certfile rsa.crt -out chain.p7b",
		pkcs8 + "-out aes.key",
		pkcs8 + "-v2 des3 -outform DER -out des.der",
		pkcs8 + "-scrypt -out scrypt.key",
		pkcs8 + "-v1 PBE-SHA1-3DES -out pbes1.key",
		p12 + "-passout pass:secret -out modern.p12",
		p12 + "-passout pass:pässwörd -out umlaut.p12",
		p12 + "-passout pass:secret -legacy -out legacy.p12",
		p12 + "-passout pass: -out open.p12",
		p12 + "-passout pass: -legacy -out open-legacy.p12",
		p12 + "-passout pass: -nomac -keypbe NONE -certpbe NONE -out bare.p12",
		"pkcs12 -export -nokeys -in rsa.crt -passout pass:secret -out keyless.p12",
	} {
		cmd := exec.Command(openssl, strings.Fields(command)...)
		cmd.Dir = dir
		if output, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("openssl %s: %v\n%s", command, err, output)
		}
	}
	for name, content := range map[string][]byte{
		"empty":   nil,
		"cut.crt": must(os.ReadFile(filepath.Join(dir, "rsa.crt")))[:300],
		"cut.p12": must(os.ReadFile(filepath.Join(dir, "modern.p12")))[:300],
		"two.key": append(devca.New("a").KeyPEM(), devca.New("b").KeyPEM()...),
		"key.jks": []byte("\xfe\xed\xfe\xed\x00"),
	} {
		if err := os.WriteFile(filepath.Join(dir, name), content, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	t.Chdir(dir)
	for _, c := range []struct{ cert, key, password, want string }{
		{"rsa.crt", "rsa.key", "", ""},
		{"ec.crt", "ec.key", "unused", ""},
		{"ed.crt", "ed.key", "", ""},
		{"crt.der", "key.der", "", ""},
		{"rsa.crt", "aes.key", "secret", ""},
		{"rsa.crt", "des.der", "secret", ""},
		{"rsa.crt", "scrypt.key", "secret", ""},
		{"modern.p12", "", "secret", ""},
		{"modern.p12", "modern.p12", "secret", ""},
		{"umlaut.p12", "", "pässwörd", ""},
		{"legacy.p12", "", "secret", ""},
		{"open.p12", "", "", ""},
		{"open-legacy.p12", "", "", ""},
		{"bare.p12", "", "", ""},
		{"rsa.crt", "aes.key", "", "aes.key: is encrypted"},
		{"rsa.crt", "aes.key", "wrong", "aes.key: the password is wrong"},
		{"modern.p12", "", "", "modern.p12: is encrypted"},
		{"legacy.p12", "", "wrong", "legacy.p12: the password is wrong"},
		{"keyless.p12", "", "secret", "keyless.p12: the PKCS #12 archive shows no private key"},
		{"modern.p12", "rsa.key", "secret", "modern.p12: is PKCS #12, which holds its own key"},
		{"rsa.crt", "legacy.key", "secret", "legacy.key: the key has legacy PEM encryption"},
		{"rsa.crt", "pbes1.key", "secret", "pbes1.key: its encryption is not read"},
		{"rsa.crt", "ec.key", "", "ec.key: the private key does not match any certificate in rsa.crt"},
		{"rsa.key", "rsa.crt", "", "rsa.key: holds a private key, and rsa.crt a certificate; swap"},
		{"ec.csr", "ec.key", "", "ec.csr: holds no certificate, but a certificate signing request"},
		{"chain.p7b", "rsa.key", "", "chain.p7b: holds no certificate, but a PKCS #7"},
		{"trusted.crt", "rsa.key", "", "trusted.crt: holds a certificate with OpenSSL trust settings"},
		{"rsa.crt", "public.key", "", "public.key: holds no private key, but a public key"},
		{"rsa.crt", "", "", "rsa.crt: holds a certificate but no private key"},
		{"rsa.crt", "two.key", "", "two.key: holds 2 private keys"},
		{"cut.crt", "rsa.key", "", "cut.crt: PEM block 1 (CERTIFICATE) is damaged or cut short"},
		{"cut.p12", "", "secret", "cut.p12: is not PEM, DER or PKCS #12, or is cut short"},
		{"empty", "", "", "empty: is empty"},
		{"key.jks", "", "", "key.jks: is a Java keystore"},
		{"rsa.crt", "missing", "", "missing: "},
	} {
		_, err := tlslayer.LoadKeyPair(c.cert, c.key, c.password)
		if c.want != "" {
			wantError(t, err, c.want)
		} else if err != nil {
			t.Errorf("%+v: %v", c, err)
		}
	}
}

func TestExpiryWarnings(t *testing.T) {
	const day = 24 * time.Hour
	now, ca := time.Now(), devca.New("root")
	for _, c := range []struct {
		from, to time.Duration
		want     string
	}{
		{-90 * day, -day, "expired at"},
		{day, 90 * day, "not valid until"},
		{-90 * day, 10 * day, "expires at"},
		{-300 * day, 20 * day, ""},
		{-time.Hour, time.Hour, ""}, // short-lived by design
	} {
		chain := ca.Issue(devca.Request{NotBefore: now.Add(c.from), NotAfter: now.Add(c.to)}).TLS()
		if got := strings.Join(tlslayer.ExpiryWarnings(chain, now), ""); !strings.Contains(got, c.want) || (got == "") != (c.want == "") {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}

func usable(certificate tls.Certificate) bool {
	return certificate.PrivateKey != nil && certificate.Leaf != nil && bytes.Equal(certificate.Certificate[0], certificate.Leaf.Raw)
}
