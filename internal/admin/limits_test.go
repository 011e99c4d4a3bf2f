package admin

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/gateway"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

// memoryPort is a listener for a synctest bubble.
type memoryPort chan net.Conn

func (p memoryPort) Addr() net.Addr { return &net.TCPAddr{} }
func (p memoryPort) Close() error   { close(p); return nil }

func (p memoryPort) Accept() (net.Conn, error) {
	if conn, open := <-p; open {
		return conn, nil
	}
	return nil, net.ErrClosed
}

// slowMetrics take so long to collect.
type slowMetrics time.Duration

func (slowMetrics) Describe(chan<- *prometheus.Desc)   {}
func (m slowMetrics) Collect(chan<- prometheus.Metric) { time.Sleep(time.Duration(m)) }

func serveInMemory(t *testing.T, scrapeTakes time.Duration) (dial func() net.Conn) {
	port, registry := make(memoryPort), prometheus.NewRegistry()
	registry.MustRegister(slowMetrics(scrapeTakes))
	stop := serve(port, probes(func() error { return nil }, registry, "", zap.NewNop()), zap.NewNop())
	t.Cleanup(func() { stop(); time.Sleep(scrapeTakes + time.Second) })
	return func() net.Conn {
		near, far := net.Pipe()
		t.Cleanup(func() { near.Close() })
		port <- far
		synctest.Wait()
		return near
	}
}

const (
	health, scrape = "GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n", "GET /metrics HTTP/1.1\r\nHost: a\r\n\r\n"
	hungUp         = "no answer"
)

func exchange(conn net.Conn, request string) error {
	go func() { _, _ = io.WriteString(conn, request) }() // a refusal may come before it is all read
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		return fmt.Errorf("%s: %w", hungUp, err)
	}
	defer response.Body.Close()
	if _, err = io.Copy(io.Discard, response.Body); response.StatusCode != http.StatusOK {
		return errors.New(response.Status)
	}
	return err
}

func TestLimitsOfThePort(t *testing.T) {
	try := func(name string, limit, far int, words string, try func(*testing.T, int) error) {
		peers.TryLimit(t, name, limit, far, words, peers.InBubble(try))
	}
	try("connections", 64, 1000, hungUp, func(t *testing.T, n int) error {
		dial := serveInMemory(t, 0)
		oldest := dial()
		for range n - 1 {
			dial()
		}
		return exchange(oldest, health)
	})
	const step = 8 << 10 // net/http allows itself 4 KiB more
	try("steps of headers", 32<<10/step, 16<<20/step, "431", func(t *testing.T, n int) error {
		return exchange(serveInMemory(t, 0)(), "GET /healthz HTTP/1.1\r\nHost: a\r\nCookie: "+strings.Repeat("x", n*step)+"\r\n\r\n")
	})
	try("seconds for headers", 5, 3600, hungUp, func(t *testing.T, n int) error {
		conn := serveInMemory(t, 0)()
		time.Sleep(peers.Almost(n))
		return exchange(conn, health)
	})
	try("seconds for an answer", 30, 3600, hungUp, func(t *testing.T, n int) error {
		return exchange(serveInMemory(t, peers.Almost(n))(), scrape)
	})
	try("seconds idle", 120, 3600, hungUp, func(t *testing.T, n int) error {
		conn := serveInMemory(t, 0)()
		if err := exchange(conn, health); err != nil {
			t.Fatal(err)
		}
		time.Sleep(peers.Almost(n))
		return exchange(conn, health)
	})
	try("scrapes", 8, 60, "503", func(t *testing.T, n int) error {
		dial := serveInMemory(t, time.Second)
		for range n - 1 {
			_, _ = io.WriteString(dial(), scrape)
		}
		return exchange(dial(), scrape)
	})
}

func TestSamplesComeFurtherApartWithMoreConnections(t *testing.T) {
	for open, want := range map[int64]time.Duration{9999: 2 * time.Second, 10_000: 4 * time.Second, 500_000: 102 * time.Second} {
		synctest.Test(t, func(t *testing.T) {
			var h history
			defer h.record(func() gateway.Totals { return gateway.Totals{Open: open} })()
			time.Sleep(4 * time.Minute)
			if all := h.all(); all[2].Time.Sub(all[1].Time) != want {
				t.Errorf("%d connections: %v apart", open, all[2].Time.Sub(all[1].Time))
			}
		})
	}
}
