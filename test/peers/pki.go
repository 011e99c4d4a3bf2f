package peers

import (
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/devca"
)

// CAFile writes the root above ca to a temporary file.
func CAFile(t testing.TB, ca *devca.CA) string {
	t.Helper()
	return WriteFile(t, "ca.pem", ca.RootPEM())
}

// CertFiles writes a certificate and its key to temporary files.
func CertFiles(t testing.TB, certificate *devca.Certificate) (certFile, keyFile string) {
	t.Helper()
	certFile, keyFile, err := certificate.Write(t.TempDir(), "cert")
	if err != nil {
		t.Fatal(err)
	}
	return certFile, keyFile
}
