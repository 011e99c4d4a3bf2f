package peers

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"testing"
)

const tlsHeader = "AMQP\x02\x01\x00\x00"

// HeaderTLSShim returns an address that leads to target by way of protocol header id 2, which
// no client library sends. The client connects with amqps:// and does TLS itself.
func HeaderTLSShim(t testing.TB, target string) string {
	return shim(t, target, func(_, server net.Conn) (net.Conn, error) { return server, exchangeTLSHeader(server) })
}

// LateTLSShim returns an address that leads to target in the order SASL, TLS, AMQP. The client
// connects with amqp:// and a mechanism of one step; the shim does TLS.
func LateTLSShim(t testing.TB, target string, config *tls.Config) string {
	return shim(t, target, func(client, server net.Conn) (net.Conn, error) {
		for _, turn := range []struct {
			to, from net.Conn
			relay    func(to, from net.Conn) error
		}{
			{server, client, relayHeader}, {client, server, relayHeader},
			{client, server, relayFrame}, {server, client, relayFrame}, {client, server, relayFrame},
		} {
			if err := turn.relay(turn.to, turn.from); err != nil {
				return nil, err
			}
		}
		return tls.Client(server, config), exchangeTLSHeader(server)
	})
}

func relayHeader(to, from net.Conn) error {
	_, err := io.CopyN(to, from, int64(len(tlsHeader)))
	return err
}

func relayFrame(to, from net.Conn) error {
	var size uint32
	if err := binary.Read(io.TeeReader(from, to), binary.BigEndian, &size); err != nil {
		return err
	}
	_, err := io.CopyN(to, from, int64(size)-4)
	return err
}

func exchangeTLSHeader(server net.Conn) error {
	answer := make([]byte, len(tlsHeader))
	_, writeErr := io.WriteString(server, tlsHeader)
	_, readErr := io.ReadFull(server, answer)
	if err := errors.Join(writeErr, readErr); err != nil || string(answer) == tlsHeader {
		return err
	}
	return fmt.Errorf("the answer to header id 2 was %q", answer)
}

func shim(t testing.TB, target string, prepare func(client, server net.Conn) (net.Conn, error)) string {
	return Serve(t, func(ctx context.Context, client net.Conn) {
		socket, err := net.Dial("tcp", target)
		if err != nil {
			t.Logf("shim: %v", err)
			return
		}
		defer socket.Close()
		defer context.AfterFunc(ctx, func() { socket.Close() })()
		server, err := prepare(client, socket)
		if err != nil {
			t.Logf("shim: %v", err)
			return
		}
		var copying sync.WaitGroup
		copying.Go(func() { forward(server, client) })
		forward(client, server)
		copying.Wait()
	})
}

func forward(to, from net.Conn) {
	_, _ = io.Copy(to, from) // the two ends see a failure for themselves
	if half, ok := to.(interface{ CloseWrite() error }); !ok || half.CloseWrite() != nil {
		to.Close()
	}
}

// Serve listens on loopback and runs handle for each connection, which it closes afterwards.
// When the test ends, it cancels ctx, closes the connections and waits for the handlers.
func Serve(t testing.TB, handle func(ctx context.Context, conn net.Conn)) (address string) {
	t.Helper()
	listener, err := net.Listen("tcp", loopback(0))
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			running.Go(func() {
				defer conn.Close()
				defer context.AfterFunc(ctx, func() { conn.Close() })()
				handle(ctx, conn)
			})
		}
	})
	t.Cleanup(func() {
		cancel()
		listener.Close()
		running.Wait()
	})
	return listener.Addr().String()
}
