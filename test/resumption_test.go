package test

import (
	"crypto/rand"
	"crypto/tls"
	"encoding/base64"
	"io"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

// resumes connects, and reports whether the session was resumed. It reads the gateway's answer, which comes after a new ticket.
func resumes(t *testing.T, g *peers.Gateway, config *tls.Config) bool {
	t.Helper()
	conn, err := tls.Dial("tcp", g.Address, config)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	if _, err = io.WriteString(conn, "AMQP\x03\x01\x00\x00"); err == nil {
		_, err = io.ReadFull(conn, make([]byte, 8))
	}
	if err != nil {
		t.Fatal(err)
	}
	return conn.ConnectionState().DidResume
}

func TestReplicasResumeEachOthersSessions(t *testing.T) {
	t.Parallel()
	newKey := func() string { return base64.StdEncoding.EncodeToString([]byte(rand.Text()+rand.Text())) + "\n" }
	ca, old, next := devca.New("CA"), newKey(), newKey()
	cert, key := peers.CertFiles(t, ca.Server())
	start := func(file string) *peers.Gateway {
		return peers.StartGateway(t, peers.Settings{"TLS_CERT": cert, "TLS_KEY": key, "TLS_TICKET_KEYS_FILE": file, "UPSTREAM": "amqp://" + peers.FreeAddress(t)})
	}
	file := peers.WriteFile(t, "keys", old)
	first, second, alone := start(peers.WriteFile(t, "keys", "# current\r\n"+old)), start(file), start("")
	clientOf := func(g *peers.Gateway, version uint16) *tls.Config {
		config := &tls.Config{RootCAs: ca.Pool(), ServerName: "localhost", MaxVersion: version, ClientSessionCache: tls.NewLRUClientSessionCache(1)}
		resumes(t, g, config)
		return config
	}
	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		if !resumes(t, second, clientOf(first, version)) || resumes(t, alone, clientOf(first, version)) {
			t.Errorf("%s: a session must resume where the keys are shared, and only there", tls.VersionName(version))
		}
	}

	rewriteAndReload(t, second, "reloaded", file, next+old)
	if !resumes(t, second, clientOf(first, 0)) || resumes(t, first, clientOf(second, 0)) {
		t.Error("the first key must seal tickets, and each key open them")
	}
	for _, bad := range []string{"", "c2hvcnQtc2VjcmV0\n", strings.Repeat(old, 17)} {
		result := peers.Run(t, peers.Settings{"TLS_CERT": cert, "TLS_KEY": key, "UPSTREAM": "amqp://broker", "TLS_TICKET_KEYS_FILE": peers.WriteFile(t, "keys", bad)}, "", "check")
		if result.ExitCode != 1 || !strings.Contains(result.Stderr, "TLS_TICKET_KEYS_FILE") || strings.Contains(result.Stderr, "c2hvcnQ") {
			t.Errorf("%q gives %+v", bad, result)
		}
	}
	rewriteAndReload(t, second, "reloaded", file, next)
	peers.Wait(t, "the old key to go", func() bool { return !resumes(t, second, clientOf(first, 0)) })
}
