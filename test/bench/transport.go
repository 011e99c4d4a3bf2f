package main

import (
	"context"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/coder/websocket"

	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

// A transport says how a workload's connections differ from the usual: a full TLS
// handshake with a P-256 certificate, and plain TCP from the proxy to the broker.
type transport struct {
	cleartext   bool // toward the client
	rsa         bool
	resume      bool
	webSocket   bool
	upstreamTLS bool
}

var (
	authority      = devca.New("benchmark CA")
	ecCertificate  = authority.Server()
	rsaCertificate = sync.OnceValue(func() *devca.Certificate {
		key, _ := rsa.GenerateKey(rand.Reader, 2048) // it cannot fail
		return authority.Issue(devca.Request{Hosts: []string{"localhost"}, Key: key})
	})
)

func (tr transport) certificate() *devca.Certificate {
	if tr.rsa {
		return rsaCertificate()
	}
	return ecCertificate
}

// A dialer makes one client's connections, one at a time.
type dialer struct {
	transport
	address  string
	sessions tls.ClientSessionCache // nil until it has made a connection that the next must resume
}

// dial returns a connection that has a deadline.
func (d *dialer) dial() (net.Conn, error) {
	conn, err := net.DialTimeout("tcp", d.address, peers.Patience)
	if err != nil {
		return nil, err
	}
	_ = conn.SetDeadline(time.Now().Add(peers.Patience)) // a dead socket fails at its first write too
	if !d.cleartext {
		conn = tls.Client(conn, d.tlsConfig())
	}
	if d.webSocket {
		return upgrade(conn)
	}
	return conn, nil
}

// tlsConfig is for the next connection. It refuses any handshake but the one that all contenders must make.
func (d *dialer) tlsConfig() *tls.Config {
	resumed := d.sessions != nil
	config := &tls.Config{
		ServerName: "localhost",
		// Comparing the certificate is stricter than verifying it, and leaves the cores to the proxy.
		InsecureSkipVerify: true,
		VerifyConnection: func(s tls.ConnectionState) error {
			if s.DidResume != resumed {
				return fmt.Errorf("the handshake has resumed=%t", s.DidResume)
			}
			if !s.PeerCertificates[0].Equal(d.certificate().Leaf) {
				return errors.New("the certificate is not the benchmark's")
			}
			return checkNegotiated(s)
		},
		CurvePreferences: []tls.CurveID{tls.X25519},
		// With a cache, even a new one, a client has the server issue its ticket.
		ClientSessionCache: tls.NewLRUClientSessionCache(1),
		// As with OpenSSL and Java, records are full from the start. Small ones would flatter the gateway's memory.
		DynamicRecordSizingDisabled: true,
	}
	if resumed {
		config.ClientSessionCache = d.sessions
	} else if d.resume {
		d.sessions = config.ClientSessionCache
	}
	return config
}

// sinkTLS holds a proxy's connections to the broker to the cipher and key exchange of the clients.
func sinkTLS() *tls.Config {
	return &tls.Config{
		Certificates:                []tls.Certificate{ecCertificate.TLS()},
		CurvePreferences:            []tls.CurveID{tls.X25519},
		VerifyConnection:            checkNegotiated,
		DynamicRecordSizingDisabled: true,
	}
}

func checkNegotiated(s tls.ConnectionState) error {
	if s.CipherSuite != tls.TLS_AES_128_GCM_SHA256 || s.CurveID != tls.X25519 {
		return fmt.Errorf("negotiated %s with %v, and not TLS_AES_128_GCM_SHA256 with X25519", tls.CipherSuiteName(s.CipherSuite), s.CurveID)
	}
	return nil
}

// upgrade returns a WebSocket over conn, on which each write is one message.
func upgrade(conn net.Conn) (net.Conn, error) {
	beneath := &gatherer{Conn: conn}
	over := &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) { return beneath, nil }}
	ws, response, err := websocket.Dial(context.Background(), "ws://localhost",
		&websocket.DialOptions{HTTPClient: &http.Client{Transport: over}, Subprotocols: []string{"amqp"}})
	if response != nil && response.Body != nil {
		response.Body.Close()
	}
	if err != nil {
		conn.Close()
		return nil, err
	}
	return webSocket{websocket.NetConn(context.Background(), ws, websocket.MessageBinary), beneath}, nil
}

// A webSocket fills its TLS records as the other clients do. The library alone would write 4 KiB at a time.
type webSocket struct {
	net.Conn
	beneath *gatherer
}

func (w webSocket) Write(p []byte) (int, error) {
	w.beneath.gathering, w.beneath.held = true, w.beneath.held[:0]
	n, err := w.Conn.Write(p)
	if w.beneath.gathering = false; err == nil {
		_, err = w.beneath.Write(w.beneath.held)
	}
	return n, err
}

type gatherer struct {
	net.Conn
	gathering bool
	held      []byte
}

func (g *gatherer) Write(p []byte) (int, error) {
	if !g.gathering {
		return g.Conn.Write(p)
	}
	g.held = append(g.held, p...)
	return len(p), nil
}
