package peers

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/devca"
)

// PebbleConfig varies a Pebble.
type PebbleConfig struct {
	Lifetime time.Duration     // of certificates; 90 days by default
	EABKeys  map[string]string // base64url keys by their ID; with any, an account needs one
	Blocked  []string          // names that it refuses
}

// Pebble is Let's Encrypt's ACME CA for tests. It verifies challenges for real, and finds
// names only in a name server of its own, which knows none until a test sets them.
type Pebble struct {
	*Process
	DNS       *DNS
	Front     *Front // before the directory, so that a test can make the CA unreachable
	Directory string
	// HTTPAddress and TLSAddress are where it sends the challenges of a name that leads to 127.0.0.1.
	HTTPAddress, TLSAddress string
	// Roots and RootFile verify the certificates that it issues.
	Roots    *x509.CertPool
	RootFile string

	serverCA *devca.CA // verifies the directory
}

// StartPebble starts a CA of the test's own, for which the hosts lead to 127.0.0.1.
func StartPebble(t testing.TB, config PebbleConfig, hosts ...string) *Pebble {
	t.Helper()
	program := filepath.Join(installed(t, "pebble"), "pebble")
	p := &Pebble{DNS: StartDNS(t), serverCA: devca.New("Pebble's server CA")}
	for _, host := range hosts {
		p.DNS.Set(host, "127.0.0.1")
	}
	type profile struct{ ValidityPeriod int }
	settings := struct {
		ListenAddress, ManagementListenAddress string
		HTTPPort, TLSPort                      int
		Certificate, PrivateKey, KeyAlgorithm  string
		ExternalAccountBindingRequired         bool
		ExternalAccountMACKeys                 map[string]string
		DomainBlocklist                        []string
		Profiles                               map[string]profile
	}{
		ListenAddress: FreeAddress(t), ManagementListenAddress: FreeAddress(t), HTTPPort: FreePort(t), TLSPort: FreePort(t), KeyAlgorithm: "ecdsa",
		ExternalAccountBindingRequired: len(config.EABKeys) > 0, ExternalAccountMACKeys: config.EABKeys, DomainBlocklist: config.Blocked,
		Profiles: map[string]profile{"default": {int(cmp.Or(config.Lifetime, 90*24*time.Hour).Seconds())}},
	}
	settings.Certificate, settings.PrivateKey = CertFiles(t, p.serverCA.Server())
	inner, err := json.Marshal(settings)
	if err != nil {
		t.Fatal(err)
	}
	cmd := exec.Command(program, "-config", WriteFile(t, "pebble.json", `{"pebble": `+string(inner)+`}`), "-dnsserver", Serve(t, p.DNS.serveTCP))
	// Every order needs a challenge, and nothing fails or waits at random.
	cmd.Env = []string{"PEBBLE_VA_NOSLEEP=1", "PEBBLE_WFE_NONCEREJECT=0", "PEBBLE_AUTHZREUSE=0"}
	p.Process = Start(t, cmd)
	p.WaitListening(t, settings.ListenAddress)
	p.WaitListening(t, settings.ManagementListenAddress)
	p.Front = StartFront(t, loopback(0), settings.ListenAddress)
	p.Directory = "https://" + p.Front.Address + "/dir"
	p.HTTPAddress, p.TLSAddress = loopback(settings.HTTPPort), loopback(settings.TLSPort)
	p.fetchRoot(t, settings.ManagementListenAddress)
	return p
}

func (p *Pebble) fetchRoot(t testing.TB, address string) {
	t.Helper()
	client := http.Client{Timeout: Patience, Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: p.serverCA.Pool()}, DisableKeepAlives: true}}
	response, err := client.Get("https://" + address + "/roots/0")
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	root, err := io.ReadAll(response.Body)
	if p.Roots = x509.NewCertPool(); err != nil || !p.Roots.AppendCertsFromPEM(root) {
		t.Fatalf("Pebble's root is %q: %v", root, err)
	}
	p.RootFile = WriteFile(t, "root.pem", root)
}

// Settings make a gateway without certificate files get those of the hosts from this CA, by HTTP-01, into a new folder.
func (p *Pebble) Settings(t testing.TB, hosts ...string) Settings {
	t.Helper()
	return Settings{
		"TLS_CERT": "", "ACME_HOSTS": strings.Join(hosts, ","), "ACME_AGREE_TERMS": "true", "ACME_STORAGE": filepath.Join(t.TempDir(), "acme"),
		"ACME_DIRECTORY": p.Directory, "ACME_CA": CAFile(t, p.serverCA), "ACME_HTTP_LISTEN": p.HTTPAddress,
	}
}

// Orders returns how many orders the CA has taken.
func (p *Pebble) Orders() int { return strings.Count(p.Output(), "orders in the db") }

// Accounts returns how many accounts the CA has made.
func (p *Pebble) Accounts() int { return strings.Count(p.Output(), "accounts in memory") }

// serveTCP answers one query, since Pebble asks over TCP only.
func (d *DNS) serveTCP(_ context.Context, conn net.Conn) {
	var length uint16
	if binary.Read(conn, binary.BigEndian, &length) != nil {
		return
	}
	query := make([]byte, length)
	if _, err := io.ReadFull(conn, query); err == nil {
		answer := d.answer(query)
		_, _ = conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(answer))), answer...)) // Pebble reports a loss.
	}
}
