package beep

import (
	"cmp"
	"context"
	"crypto/tls"
	"time"

	"github.com/emersion/go-sasl"
)

// Config describes one side of a session. The zero value offers the peer nothing. A Config may be
// shared; to keep state for a session, make one for each connection and let its functions close over that state.
type Config struct {
	// Dialect is the wire syntax. Left empty, a listener speaks BEEP and an initiator whatever
	// it is greeted in.
	Dialect Dialect

	// Profiles are the channels that the peer may start, and answer its messages on channels that we start.
	Profiles []Profile
	// TLS, if set, offers the TLS profile, with this side as the TLS server.
	TLS *tls.Config
	// Mechanisms are the SASL profiles to offer. Those that the dialect cannot carry are left out.
	Mechanisms []Mechanism

	// ServerName is the name under which we ask the peer to operate.
	ServerName string
	// AllowClose may decline, with an error, the peer's request to close a channel. Channel 0
	// stands for the session. Nil allows all.
	AllowClose func(ch *Channel) error

	// HandshakeTimeout bounds the wait for a greeting, with the TLS handshake before it (10 s).
	HandshakeTimeout time.Duration
	// IdleTimeout ends a session in which no part of a message has moved for this long (5 min).
	IdleTimeout time.Duration
	// LoginTimeout, if set, ends a session that has not authenticated this long after it began.
	// Until it has, it may have at most 32 channels and 256 messages awaiting our reply.
	LoginTimeout time.Duration

	Limits Limits
}

// Limits bound what a peer can make one session hold. A zero field takes its default.
type Limits struct {
	// MaxMessage is the largest message or reply received, in octets with its MIME headers (1 MiB).
	MaxMessage int
	// MaxBuffered bounds the octets received and not yet handled, and separately those of
	// replies that the peer has yet to read (4 × MaxMessage, at least 1 MiB).
	MaxBuffered int
	// MaxChannels is the number of open channels, not counting channel 0 (512).
	MaxChannels int
	// MaxPending is the number of messages that await a reply, in each direction (2048).
	MaxPending int
	// MaxLogins is the number of SASL exchanges that the peer may begin (8).
	MaxLogins int
}

const (
	// maxPiggyback is the most that a start element carries for a profile (RFC 3080, 2.3.1.2).
	maxPiggyback = 4096

	maxControlMessage = 64 << 10 // a greeting, or a message on channel 0 or on a tuning channel
	maxPipeline       = 128      // our unanswered messages on one channel, so that it cannot use up MaxPending
	maxAnswers        = 64       // unfinished answers to one message
	messageOverhead   = 64       // charged to MaxBuffered, so that empty messages count too

	maxChannelsBeforeLogin = 32 // each may keep a goroutine busy
	maxPendingBeforeLogin  = 256
)

// limits returns the limits in force, which are tighter for a peer that must log in and has yet to.
func (s *Session) limits() Limits {
	l := s.cfg.Limits
	if s.awaitsLogin() {
		l.MaxChannels, l.MaxPending = min(l.MaxChannels, maxChannelsBeforeLogin), min(l.MaxPending, maxPendingBeforeLogin)
	}
	return l
}

func (c Config) withDefaults() Config {
	c.HandshakeTimeout = cmp.Or(c.HandshakeTimeout, 10*time.Second)
	c.IdleTimeout = cmp.Or(c.IdleTimeout, 5*time.Minute)
	l := &c.Limits
	l.MaxMessage = cmp.Or(l.MaxMessage, 1<<20)
	l.MaxBuffered = cmp.Or(l.MaxBuffered, max(4*l.MaxMessage, 1<<20))
	l.MaxChannels = cmp.Or(l.MaxChannels, 512)
	l.MaxPending = cmp.Or(l.MaxPending, 2048)
	l.MaxLogins = cmp.Or(l.MaxLogins, 8)
	return c
}

// A Profile gives meaning to the channels started with its URI.
type Profile struct {
	URI     string
	Handler Handler
}

// A Handler answers one message. Handlers run one at a time on a channel, and concurrently on
// different channels; ctx ends with the session.
//
// An error that is or wraps an [*Error] becomes that negative reply. Any other becomes 451, and the
// peer does not see its text. A panic ends the session.
type Handler func(ctx context.Context, req *Request) (Message, error)

// A Mechanism is a SASL profile that the peer may log in with.
type Mechanism struct {
	// Name is the registered name, such as "DIGEST-MD5".
	Name string
	// Cleartext offers the mechanism outside TLS too, and EXTERNAL without a verified client
	// certificate. It has no effect on PLAIN.
	Cleartext bool
	// New makes the server for one exchange, with which ctx ends. An error from that server which
	// is or wraps an [*Error] becomes that reply, and any other becomes 535.
	New func(ctx context.Context, login *Login) sasl.Server
}

// A Login is one SASL exchange, seen from the server.
type Login struct {
	Session *Session
	// Identity is set by the mechanism. It becomes the session's if the exchange succeeds.
	Identity string
}
