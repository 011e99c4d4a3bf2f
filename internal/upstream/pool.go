// Package upstream chooses a broker, dials it, logs in to it and checks its health.
package upstream

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/amqp-gw/amqp-gw/tlslayer"
)

// Security is how TLS toward a broker starts.
type Security int

// The kinds of Security.
const (
	Plaintext Security = iota
	PureTLS
	HeaderTLS // after an exchange of protocol header id 2
)

// Broker is one place to send clients.
type Broker struct {
	*Health
	Address        string // host:port, looked up at every dial
	Security       Security
	User, Password string // the service account, if any
}

// Options describe a route's brokers.
type Options struct {
	Brokers          []Broker
	Roots            *tlslayer.Trust  // nil for the system's
	Certificate      *tls.Certificate // the gateway's own, if any
	LeastConnections bool             // else the first healthy broker gets every client
	ProxyVersion     byte             // of the PROXY header to send; 0 for none
	NoSASL           bool             // health checks ask for header 0
	// ConnectTimeout is how long a broker has to answer with a header and its mechanisms before the next is tried.
	ConnectTimeout time.Duration
}

// Pool is a route's brokers.
type Pool struct {
	options Options
	members []*member
}

type member struct {
	Broker
	tls *tls.Config
}

// NewPool dials nothing.
func NewPool(options Options) *Pool {
	p := &Pool{options: options}
	for _, broker := range options.Brokers {
		m := &member{Broker: broker}
		m.tls = p.tlsConfig(m, options.Certificate)
		p.members = append(p.members, m)
	}
	return p
}

func (p *Pool) tlsConfig(m *member, certificate *tls.Certificate) *tls.Config {
	host, _, _ := net.SplitHostPort(m.Address)
	return tlslayer.ClientConfig(host, p.options.Roots, certificate)
}

// candidates returns every broker, best first. Those that are down come last
// rather than not at all, so that one that has just come back is found at once.
func (p *Pool) candidates() []*member {
	if len(p.members) == 1 {
		return p.members
	}
	type ranked struct {
		*member
		down, load int64
	}
	ranking := make([]ranked, len(p.members))
	for i, m := range p.members {
		ranking[i].member = m
		if m.Problem() != nil {
			ranking[i].down = 1
		}
		if p.options.LeastConnections {
			ranking[i].load = m.Connections.Load()
		}
	}
	slices.SortStableFunc(ranking, func(a, b ranked) int {
		return cmp.Or(cmp.Compare(a.down, b.down), cmp.Compare(a.load, b.load))
	})
	order := make([]*member, len(ranking))
	for i, r := range ranking {
		order[i] = r.member
	}
	return order
}

// The two ways in which a pool fails a client.
var (
	ErrUnreachable = errors.New("the broker is unreachable")
	ErrRefused     = errors.New("the broker and the gateway disagree")
)

// connect tries each broker in turn until start succeeds on one.
func (p *Pool) connect(ctx context.Context, client Client, login Login, start func(*Conn) error) (*Conn, error) {
	var causes []string
	verdict := ErrRefused
	for _, m := range p.candidates() {
		conn, err := p.attempt(ctx, m, client, login, start)
		if err == nil {
			return conn, nil
		}
		causes = append(causes, m.Name+": "+err.Error())
		if !isPermanent(err) {
			verdict = ErrUnreachable
		}
		if ctx.Err() != nil {
			break
		}
	}
	return nil, fmt.Errorf("%w: %s", verdict, strings.Join(causes, "; "))
}

func (p *Pool) attempt(ctx context.Context, m *member, client Client, login Login, start func(*Conn) error) (*Conn, error) {
	// Counted from the dial on, or a burst of clients would all see the same broker as the least loaded.
	m.Connections.Add(1)
	conn, err := p.dial(ctx, m, client, login)
	if err == nil || !p.mayBeTheClientsFault(ctx, login) {
		m.Observe(err)
	}
	if err != nil {
		m.Connections.Add(-1)
		return nil, err
	}
	conn.release = func() { m.Connections.Add(-1) }
	if err := start(conn); err != nil {
		conn.Close()
		return nil, err
	}
	return conn, nil
}

// mayBeTheClientsFault tells whether a failed dial says nothing about the broker's
// health. Were it counted, one client could turn the others away from a sound broker.
func (p *Pool) mayBeTheClientsFault(ctx context.Context, login Login) bool {
	const longestResponse = 448 // that fits the 512-byte frame to which a broker may hold SASL
	deadline, hasDeadline := ctx.Deadline()
	outOfTime := ctx.Err() != nil || (hasDeadline && !time.Now().Before(deadline)) // a socket notices before ctx does
	skipsSASL := login.Mechanism == "" && !p.options.NoSASL
	return outOfTime || skipsSASL || login.Certificate != nil || len(login.Response) > longestResponse
}

// permanentError is a failure that trying again will not mend.
type permanentError struct{ error }

func (e permanentError) Unwrap() error { return e.error }

func isPermanent(err error) bool { return errors.As(err, new(permanentError)) }
