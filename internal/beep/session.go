package beep

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/stack"
)

// greetingGrace is how long an initiator that has yet to learn the dialect holds back its own
// greeting, which would end a BXXP session. Some BEEP listeners wait for it before they greet.
const greetingGrace = 2 * time.Second

// A Session is one BEEP session. It has a goroutine that reads, another while there is something
// to write, and one for each message being handled.
type Session struct {
	cfg       Config
	raw       net.Conn
	initiator bool
	began     time.Time
	ctx       context.Context // of handlers
	cancel    context.CancelFunc
	done      chan struct{}
	r         *bufio.Reader // for the reading goroutine alone

	mu      sync.Mutex
	changed sync.Cond // broadcast when anything that await looks at may have changed
	err     error     // why the session ended
	wire    *dialect
	conn    net.Conn // raw, or TLS over it
	tls     *tls.ConnectionState
	writing bool // some goroutine is in write, or on its way there
	workers int  // other goroutines, beside the reading one

	buffered int // octets received and not yet handled
	unread   int // octets of our replies not yet sent

	timer    *time.Timer
	greetBy  time.Time // zero once the peer has greeted
	lastUsed time.Time

	authenticated       bool
	identity, mechanism string
	login               *saslServer // the peer's exchange in progress
	logins              int

	epoch
}

// An epoch is all that a tuning reset discards (RFC 3080, 3 and 9).
type epoch struct {
	greeting   Greeting
	serverName string
	named      bool // the peer can no longer choose serverName
	nameSent   bool

	channels    map[uint32]*Channel
	starting    map[uint32]bool // numbers in our unanswered start messages
	nextChannel uint32
	highest     [2]uint32 // the largest even and odd channel numbers ever open
	nextSerial  uint32

	calls    map[exchangeID]*Call
	requests map[exchangeID]*Request

	acks, turns []*Channel // those with a SEQ to send, and those with data

	exclusive bool     // the session is being tuned or released, and we begin no other exchange
	muted     bool     // ready or proceed is sent, and nothing may follow
	upgrade   *upgrade // TLS is agreed on
	released  bool     // our consent to a release is sent
}

// Serve runs the listening side of a session until it ends or ctx does, waits for its handlers and
// closes conn. It returns nil if the session was released, and an error that wraps [io.EOF] if the
// peer just hung up.
func Serve(ctx context.Context, conn net.Conn, cfg Config) error {
	s, err := newSession(ctx, conn, cfg, false)
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { s.abort(context.Cause(ctx)) })()
	s.run()
	if err := s.Err(); !errors.Is(err, ErrReleased) {
		return err
	}
	return nil
}

// Initiate begins a session on conn and waits, as long as ctx allows, for the listener's greeting.
// A listener that is unavailable yields an [*Error]. The session owns conn, even if Initiate fails.
func Initiate(ctx context.Context, conn net.Conn, cfg Config) (*Session, error) {
	s, err := newSession(ctx, conn, cfg, true)
	if err != nil {
		return nil, err
	}
	go s.run()
	s.mu.Lock()
	if err = s.await(ctx, s.greeted); err != nil {
		s.end(err)
	}
	s.mu.Unlock()
	if err != nil {
		<-s.done
		return nil, err
	}
	return s, nil
}

func newSession(ctx context.Context, conn net.Conn, cfg Config, initiator bool) (*Session, error) {
	wire, err := cfg.Dialect.wire()
	if err != nil {
		conn.Close()
		return nil, err
	}
	s := &Session{
		cfg: cfg.withDefaults(), raw: conn, conn: conn, r: bufio.NewReader(conn), wire: wire,
		initiator: initiator, began: time.Now(), done: make(chan struct{}),
	}
	s.changed.L = &s.mu
	s.ctx, s.cancel = context.WithCancel(context.WithoutCancel(ctx))
	s.lastUsed = s.began
	s.mu.Lock()
	defer s.mu.Unlock()
	s.timer = time.AfterFunc(s.cfg.HandshakeTimeout, s.checkDeadlines)
	s.expectGreeting()
	return s, nil
}

// run is the reading goroutine.
func (s *Session) run() {
	stack.ForHandshake()
	err := s.open()
	for err == nil {
		err = s.readFrame()
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = fmt.Errorf("beep: the peer hung up without releasing the session: %w", io.EOF)
	}
	s.abort(err)
	s.raw.Close()
	s.mu.Lock()
	for s.writing || s.workers > 0 {
		s.changed.Wait()
	}
	s.mu.Unlock()
	close(s.done)
}

// open settles the dialect and greets.
func (s *Session) open() error {
	if !s.initiator || s.cfg.Dialect != "" {
		s.mu.Lock()
		defer s.mu.Unlock()
		return s.beginEpoch()
	}
	grace := time.AfterFunc(min(greetingGrace, s.cfg.HandshakeTimeout/2), func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.channels == nil {
			_ = s.beginEpoch() // fails only if the session has ended
		}
	})
	keyword, err := s.r.Peek(len("RSP"))
	grace.Stop()
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	bxxp := string(keyword) == "RSP"
	switch {
	case s.channels != nil && bxxp:
		return ErrDialect
	case s.channels != nil:
		return nil
	case bxxp:
		s.wire = bxxpDialect
	}
	return s.beginEpoch()
}

// end records why the session ends, and wakes all that wait on it or its connection. Like every
// unexported method that does not lock s.mu itself, it needs the lock held.
func (s *Session) end(err error) {
	if s.err != nil {
		return
	}
	if s.err = err; s.released {
		s.err = ErrReleased
	}
	s.timer.Stop()
	s.cancel()
	if s.raw.SetDeadline(time.Unix(1, 0)) != nil {
		s.raw.Close()
	}
	s.changed.Broadcast()
}

func (s *Session) abort(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.end(err)
}

// await gives up the lock until ready reports true, the session ends or ctx does.
func (s *Session) await(ctx context.Context, ready func() bool) error {
	if ready() {
		return nil
	}
	defer context.AfterFunc(ctx, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.changed.Broadcast()
	})()
	for !ready() {
		if s.err != nil {
			return s.err
		}
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		s.changed.Wait()
	}
	return nil
}

// spawn runs work, without the lock, in a goroutine that the session waits for.
func (s *Session) spawn(work func()) {
	s.workers++
	go func() {
		defer func() {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.workers--
			s.changed.Broadcast()
		}()
		stack.ForHandshake()
		work()
	}()
}

// Close ends the session at once, without the peer's consent. It may be called at any time, and from a handler.
func (s *Session) Close() error {
	s.abort(ErrClosed)
	return nil
}

// Done is closed when the session has ended, its connection is closed and its handlers have returned.
func (s *Session) Done() <-chan struct{} { return s.done }

// Err returns why the session ended, or nil while it lasts.
func (s *Session) Err() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.err
}

// Dialect returns the dialect in use.
func (s *Session) Dialect() Dialect {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.wire.name
}

// Greeting returns the peer's latest greeting. The caller must not modify it.
func (s *Session) Greeting() Greeting {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.greeting
}

// TLS returns the state of the TLS that the session was tuned with, or nil.
func (s *Session) TLS() *tls.ConnectionState {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.tls
}

// Identity returns the [Login.Identity] that the peer authenticated as, or "".
func (s *Session) Identity() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.identity
}

// Mechanism returns the SASL mechanism that the peer authenticated with, or "".
func (s *Session) Mechanism() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.mechanism
}
