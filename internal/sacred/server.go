package sacred

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/beep"
	"github.com/amqp-gw/amqp-gw/internal/beep/otp"
	"github.com/amqp-gw/amqp-gw/internal/sacred/store"
)

// Signup says who may create an account.
type Signup string

// The kinds of signup.
const (
	SignupInvite Signup = "invite"
	SignupOpen   Signup = "open"
	SignupClosed Signup = "closed"
)

// Throttle slows the guessing of one user's password from one address.
type Throttle interface {
	// Blocked returns how long until the next attempt.
	Blocked(source netip.Addr, user string) time.Duration
	Failed(source netip.Addr, user string)
	// Succeeded returns more than zero if the pair was blocked meanwhile.
	Succeeded(source netip.Addr, user string) time.Duration
}

// Ticket is a session's place among those that a server has room for.
type Ticket interface {
	// Authenticated reports false if the place was lost first.
	Authenticated() bool
	Leave()
}

// ServerOptions configure a Server. Store, TLS, Throttle and Admit are required.
type ServerOptions struct {
	// Store stays the caller's to close, after Serve has returned.
	Store *store.Store
	// TLS is asked for each connection, so a reload needs only to change its answer.
	// With several certificates it must list them in Certificates, where their names are read.
	TLS      func() *tls.Config
	Throttle Throttle
	// Admit gives a new connection its place, or refuses it. Until the login, evict takes the place back.
	Admit func(source netip.Addr, evict func()) (Ticket, error)

	// CertificateName, if set, lets a client certificate that TLS has verified open the account that it names.
	CertificateName func(*x509.Certificate) (string, error)

	Dialect beep.Dialect // BEEP
	Realm   string       // DefaultRealm
	Signup  Signup       // SignupInvite
	// Hostnames are what clients may call the server, beside the names in its certificates.
	Hostnames    []string
	LoginTimeout time.Duration // for a session without a login (10 s)
	IdleTimeout  time.Duration // (5 min)
	Log          *zap.Logger   // none
}

// Server serves SACRED. Several may share a store.
type Server struct {
	options   ServerOptions
	otp       *otp.Authenticator
	counters  counters
	seats     seats
	listeners atomic.Int32
}

const (
	maxRefusals  = 128 // connections being told at once that the server is full
	acceptPause  = 50 * time.Millisecond
	releaseGrace = 3 * time.Second
	storeTimeout = 15 * time.Second
)

// NewServer checks the options against the store.
func NewServer(ctx context.Context, options ServerOptions) (*Server, error) {
	options.Realm = cmp.Or(options.Realm, DefaultRealm)
	options.Signup = cmp.Or(options.Signup, SignupInvite)
	options.LoginTimeout = cmp.Or(options.LoginTimeout, 10*time.Second)
	options.Log = cmp.Or(options.Log, zap.NewNop())
	if err := CheckName("the realm", options.Realm); err != nil {
		return nil, err
	}
	if err := options.Store.CheckRealm(ctx, options.Realm); err != nil {
		return nil, err
	}
	secret, err := options.Store.DecoySecret(ctx)
	if err != nil {
		return nil, err
	}
	return &Server{options: options, otp: otp.NewAuthenticator(otpStore{options.Store}, secret)}, nil
}

// Serve accepts sessions until ctx ends. It then closes the listener, gives requests in flight
// three seconds, and returns nil once every session is gone.
func (s *Server) Serve(ctx context.Context, listener net.Listener) error {
	var sessions sync.WaitGroup
	defer sessions.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	defer listener.Close()
	context.AfterFunc(ctx, func() { listener.Close() })
	s.listeners.Add(1)
	defer s.listeners.Add(-1)

	refusing := make(chan struct{}, maxRefusals)
	for failing := false; ; {
		conn, err := listener.Accept()
		if err == nil {
			failing = false
			sessions.Go(func() { s.serveConn(ctx, conn, refusing) })
			continue
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(acceptPause):
		}
		if errors.Is(err, net.ErrClosed) {
			return err
		}
		if !failing {
			s.options.Log.Warn("cannot accept a SACRED connection", zap.Error(err))
		}
		failing = true
	}
}

func (s *Server) serveConn(ctx context.Context, conn net.Conn, refusing chan struct{}) {
	remote, _ := netip.ParseAddrPort(conn.RemoteAddr().String()) // peers without an address count as one
	ticket, err := s.options.Admit(remote.Addr(), func() { conn.Close() })
	if err != nil {
		s.counters.update(func(c *Stats) { c.SessionsRefused++ })
		select {
		case refusing <- struct{}{}:
			s.options.Log.Warn("SACRED session refused", zap.Stringer("address", remote), zap.Error(err))
			_ = beep.Refuse(conn, s.options.Dialect, "too many sessions: try again later") // the peer may be gone
			<-refusing
		default:
			conn.Close()
		}
		return
	}
	s.counters.update(func(c *Stats) { c.SessionsOpen++; c.SessionsTotal++ })
	defer s.counters.update(func(c *Stats) { c.SessionsOpen-- })
	defer ticket.Leave()
	(&session{server: s, remote: remote, ticket: ticket, tls: s.options.TLS()}).serve(ctx, conn)
}

// Ready reports whether the server is accepting sessions and its store answers.
func (s *Server) Ready(ctx context.Context) error {
	if s.listeners.Load() == 0 {
		return errors.New("the SACRED server is not accepting sessions")
	}
	return s.options.Store.Ping(ctx)
}
