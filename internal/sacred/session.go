package sacred

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/beep"
	"github.com/amqp-gw/amqp-gw/internal/sacred/store"
)

// maxAnonymousBytes is all that a peer may send before it has logged in.
const maxAnonymousBytes = 256 << 10

// session is the server's side of one connection.
type session struct {
	server *Server
	remote netip.AddrPort
	ticket Ticket
	tls    *tls.Config

	active   atomic.Pointer[beep.Session] // from the first login or request on
	loggedIn atomic.Bool

	// Requests take turns, also across channels: one session holds at most one connection to the store.
	mu    sync.Mutex
	grant store.Grant
	seat  string // the account that it counts toward, once it has logged in
}

func (s *session) serve(serverCtx context.Context, conn net.Conn) {
	ctx, end := context.WithCancel(context.WithoutCancel(serverCtx))
	defer end()
	defer s.freeSeat()
	defer context.AfterFunc(serverCtx, func() {
		defer end()
		if active := s.active.Load(); active != nil {
			grace, cancel := context.WithTimeout(ctx, releaseGrace)
			defer cancel()
			_ = active.Release(grace) // the session ends even if the peer declines
		}
	})()
	options := &s.server.options
	metered := &meteredConn{Conn: conn, exempt: &s.loggedIn}
	err := beep.Serve(ctx, metered, beep.Config{
		Dialect:          options.Dialect,
		Profiles:         []beep.Profile{{URI: profileURI, Handler: s.handle}},
		TLS:              s.tls,
		Mechanisms:       s.mechanisms(),
		HandshakeTimeout: options.LoginTimeout,
		LoginTimeout:     options.LoginTimeout,
		IdleTimeout:      options.IdleTimeout,
		Limits:           beep.Limits{MaxMessage: MaxRequestBytes},
	})
	// Port probes, clients that just hang up, and those that will come again in BXXP are no news.
	usual := err == nil || metered.read == 0 || errors.Is(err, io.EOF) || errors.Is(err, beep.ErrDialect)
	if _, broken := errors.AsType[*net.OpError](err); usual || serverCtx.Err() != nil || (broken && !isTLSAlert(err)) {
		options.Log.Debug("SACRED session ended", s.address(), zap.Error(err))
	} else {
		options.Log.Info("SACRED session dropped", s.address(), zap.Error(err))
	}
}

func (s *session) freeSeat() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.seat != "" {
		s.server.seats.free(s.seat)
	}
}

// isTLSAlert tells an alert from the peer, which crypto/tls reports as a network error.
func isTLSAlert(err error) bool {
	failure, ok := errors.AsType[*net.OpError](err)
	return ok && failure.Op == "remote error"
}

func (s *session) address() zap.Field { return zap.Stringer("address", s.remote) }

// meteredConn bounds the memory that a peer without a login can make the server hold.
type meteredConn struct {
	net.Conn
	exempt *atomic.Bool
	read   int
}

func (c *meteredConn) Read(p []byte) (int, error) {
	if c.exempt.Load() {
		return c.Conn.Read(p)
	}
	if c.read > maxAnonymousBytes {
		return 0, errors.New("the peer sent more than 256 KiB without logging in")
	}
	n, err := c.Conn.Read(p)
	c.read += n
	return n, err
}
