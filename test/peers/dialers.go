package peers

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"maps"
	"net/url"
	"os/exec"
	"strings"
	"testing"

	"software.sslmate.com/src/go-pkcs12"

	"github.com/amqp-gw/amqp-gw/internal/devca"
)

// TLSDial is a connection whose TLS a test chooses.
type TLSDial struct {
	URL          string // amqps://, or for Java also wss://; its host is sent as SNI and verified
	Root         *x509.Certificate
	Certificate  *devca.Certificate // the client's, if any
	Version      uint16             // the only one to offer; by default the client's own choice
	CipherSuite  uint16             // likewise, for TLS 1.2
	OpenSSLFlags []string
}

// A TLSClient is a real TLS library. Its Dial goes as far as AMQP's first header, or further.
type TLSClient struct {
	Name string
	Dial func(testing.TB, TLSDial) error
}

// The TLS clients. JavaTLS is Qpid JMS, which logs in as alice, over Netty and the JDK's TLS.
var (
	OpenSSL = TLSClient{"openssl", dialOpenSSL}
	JavaTLS = TLSClient{"java", dialJava}
)

func dialOpenSSL(t testing.TB, d TLSDial) error {
	t.Helper()
	target, err := url.Parse(d.URL)
	if err != nil {
		t.Fatal(err)
	}
	root := devca.Certificate{Leaf: d.Root}
	verify := "-verify_hostname"
	if target.Hostname() == "127.0.0.1" {
		verify = "-verify_ip"
	}
	cmd := exec.Command(Need(t, "openssl"), "s_client", "-quiet", "-4", "-connect", target.Host, "-no-CApath", "-no-CAstore",
		"-CAfile", WriteFile(t, "root.pem", root.CertPEM()), "-verify_return_error", verify, target.Hostname())
	if d.Certificate != nil {
		certFile, keyFile := CertFiles(t, d.Certificate)
		cmd.Args = append(cmd.Args, "-cert", certFile, "-cert_chain", certFile, "-key", keyFile)
	}
	if d.Version != 0 {
		cmd.Args = append(cmd.Args, strings.NewReplacer("TLS ", "-tls", ".", "_").Replace(tls.VersionName(d.Version)))
	}
	if d.CipherSuite != 0 {
		names := strings.NewReplacer("TLS_RSA_WITH_", "", "TLS_", "", "WITH_", "", "AES_", "AES", "_", "-")
		cmd.Args = append(cmd.Args, "-cipher", names.Replace(tls.CipherSuiteName(d.CipherSuite)))
	}
	cmd.Args = append(cmd.Args, d.OpenSSLFlags...)
	cmd.Stdin = strings.NewReader("AMQP\x00\x00\x09\x01") // A server answers that with its own header, and closes.
	p := Start(t, cmd)
	if p.WaitExit(t); !strings.Contains(p.Output(), "AMQP") {
		return errors.New(p.Output())
	}
	return nil
}

var javaDialer = Once(func(t testing.TB) *dialogue { return startDialogue(t, javaClients.command(t, "Dialer")) })

func dialJava(t testing.TB, d TLSDial) error {
	t.Helper()
	store := func(kind string, content []byte, err error) url.Values {
		if err != nil {
			t.Fatal(err)
		}
		prefix := "transport." + kind + "Store"
		return url.Values{prefix + "Location": {WriteFile(t, kind+".p12", content)}, prefix + "Type": {"PKCS12"}, prefix + "Password": {"secret"}}
	}
	options := url.Values{"jms.username": {"alice"}, "jms.password": {Password("alice")}, "jms.connectTimeout": {"100000"}}
	roots, err := pkcs12.Modern.EncodeTrustStore([]*x509.Certificate{d.Root}, "secret")
	maps.Copy(options, store("trust", roots, err))
	if c := d.Certificate; c != nil {
		key, err := pkcs12.Modern.Encode(c.Key, c.Leaf, c.Chain[1:], "secret")
		maps.Copy(options, store("key", key, err))
	}
	if d.Version != 0 {
		options.Set("transport.enabledProtocols", strings.Replace(tls.VersionName(d.Version), " ", "v", 1))
	}
	if d.CipherSuite != 0 {
		options.Set("transport.enabledCipherSuites", tls.CipherSuiteName(d.CipherSuite))
	}
	if answer := javaDialer(t).ask(t, "Qpid JMS to connect", strings.Replace(d.URL, "wss:", "amqpwss:", 1)+"?"+options.Encode()); answer != "ok" {
		return errors.New(answer)
	}
	return nil
}

// DialWebSocketClient returns what a server answers Python's websocket-client, which sends the SASL header.
func DialWebSocketClient(t testing.TB, target, caFile string) string {
	t.Helper()
	if exec.Command(systemPython, "-c", "import websocket").Run() != nil {
		Missing(t, "python3-websocket")
	}
	cmd := exec.Command(systemPython, driverFile(t, "websocket_dialer.py"), target, caFile)
	cmd.Env = []string{} // It would heed a proxy.
	p := Start(t, cmd)
	p.WaitExit(t)
	return p.Output()
}
