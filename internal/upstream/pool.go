// Package upstream chooses a broker, dials it, logs in to it and checks its health.
package upstream

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"iter"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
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

// Broker is one URL to send clients to. Each address of its name counts as a broker of its own.
type Broker struct {
	*Health
	Address  string // host:port, looked up at every dial
	Security Security

	User, Password  string // the service account, if any
	AccountSettings string // where the operator wrote it
}

// Options describe a route's brokers.
type Options struct {
	Brokers          []Broker
	Resolver         *net.Resolver    // nil for the system's
	Roots            *tlslayer.Trust  // nil for the system's
	ServerName       string           // what TLS asks for and verifies; "" for each broker's host
	Certificate      *tls.Certificate // the gateway's own, if any
	LeastConnections bool             // else the first healthy broker gets every client
	ProxyVersion     byte             // of the PROXY header to send; 0 for none
	// ConnectTimeout is how long a broker has to answer with a header and its mechanisms before the next is tried.
	ConnectTimeout time.Duration

	// Checked says that Check runs regularly. The fields below say what a healthy broker must accept.
	Checked bool
	// OwnLogin is the one login that serves all clients, or nil if each has its own.
	OwnLogin *Login
	// Relayed are the mechanisms that clients can bring, if they need one of them and have their own logins.
	Relayed []string
	// Vhost is the hostname in every open, or "" if clients choose.
	Vhost string
	// NoVhosts says that the brokers are known to ignore the hostname in an open.
	NoVhosts bool
}

// Pool is a route's brokers.
type Pool struct {
	options Options
	members []*member
}

type member struct {
	Broker
	host, port string
	literal    netip.Addr // valid if host is an IP address
	serverName string
	tls        *tls.Config
	// asksForCertificate is set once it has, and tells apart the causes that share one TLS alert.
	asksForCertificate atomic.Bool
}

// NewPool dials nothing.
func NewPool(options Options) *Pool {
	p := &Pool{options: options}
	for _, broker := range options.Brokers {
		m := &member{Broker: broker}
		m.host, m.port, _ = net.SplitHostPort(broker.Address)
		m.literal, _ = netip.ParseAddr(m.host)
		m.serverName = cmp.Or(options.ServerName, m.host)
		m.tls = p.tlsConfig(m, options.Certificate)
		p.members = append(p.members, m)
	}
	return p
}

func (p *Pool) tlsConfig(m *member, certificate *tls.Certificate) *tls.Config {
	config := tlslayer.ClientConfig(m.serverName, p.options.Roots, nil)
	config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		m.asksForCertificate.Store(true)
		return cmp.Or(certificate, new(tls.Certificate)), nil
	}
	return config
}

// target is one address of one member. Address is nil while the member has none.
type target struct {
	member  *member
	address *address
}

func (t target) String() string {
	if t.address == nil || t.member.literal.IsValid() {
		return t.member.Name
	}
	return fmt.Sprintf("%s at %v", t.member.Name, t.address.ip)
}

// best returns the first choice among the targets not yet tried. Those that are down
// come last rather than not at all, so that one that has just come back is found at once.
func (p *Pool) best(tried []target) (best target, found bool) {
	var bestRank [2]int64
	consider := func(t target, problem error, connections int64) {
		var rank [2]int64
		if problem != nil {
			rank[0] = 1
		}
		if p.options.LeastConnections {
			rank[1] = connections
		}
		if (!found || slices.Compare(rank[:], bestRank[:]) < 0) && !slices.Contains(tried, t) {
			best, bestRank, found = t, rank, true
		}
	}
	for _, m := range p.members {
		m.mu.Lock()
		if len(m.addresses) == 0 {
			consider(target{member: m}, m.problem, 0)
		}
		for _, a := range m.addresses {
			consider(target{m, a}, a.problem, a.connections.Load())
		}
		m.mu.Unlock()
	}
	return best, found
}

// targets yields each target once, best first. It looks a name up only when its turn has come.
func (p *Pool) targets(ctx context.Context) iter.Seq[target] {
	return func(yield func(target) bool) {
		var tried []target
		var refreshed []*member
		for t, found := p.best(tried); found; t, found = p.best(tried) {
			if !slices.Contains(refreshed, t.member) {
				refreshed = append(refreshed, t.member)
				p.refresh(ctx, t.member, t.member.Health)
			} else if tried = append(tried, t); !yield(t) {
				return
			}
		}
	}
}

// The two ways in which a pool fails a client.
var (
	ErrUnreachable = errors.New("the broker is unreachable")
	ErrRefused     = errors.New("the broker answers, but the gateway cannot use it")
)

// connect tries each broker in turn until start succeeds on one.
func (p *Pool) connect(ctx context.Context, client Client, login Login, start func(*Conn, *member) error) (*Conn, error) {
	var causes []string
	verdict, loginRefused := ErrRefused, false
	for t := range p.targets(ctx) {
		conn, err := p.attempt(ctx, t, client, login, start)
		if err == nil {
			return conn, nil
		}
		causes = append(causes, t.String()+": "+err.Error())
		if loginRefused = loginRefused || errors.As(err, new(LoginError)); !isPermanent(err) {
			verdict = ErrUnreachable
		}
		if ctx.Err() != nil {
			break
		}
	}
	err := fmt.Errorf("%w: %s", verdict, strings.Join(causes, "; "))
	if loginRefused {
		err = LoginError{err}
	}
	return nil, err
}

var errNoAddress = errors.New("its hostname has not been resolved to an IP address yet")

func (p *Pool) attempt(ctx context.Context, t target, client Client, login Login, start func(*Conn, *member) error) (*Conn, error) {
	m, a := t.member, t.address
	if a == nil {
		return nil, cmp.Or(m.Problem(), errNoAddress)
	}
	// Counted from the dial on, or a burst of clients would all see the same broker as the least loaded.
	count := func(n int64) {
		m.Connections.Add(n)
		a.connections.Add(n)
	}
	count(1)
	result := observation{ip: a.ip, began: time.Now(), beforeOpen: p.options.Checked}
	observe := func(problem error) {
		if result.problem = problem; problem == nil || !p.mayBeTheClientsFault(ctx, login) {
			m.observe(result)
		}
	}
	conn, err := p.dial(ctx, m, a.ip, client, login)
	if err != nil {
		observe(err)
		count(-1)
		return nil, err
	}
	conn.release = func() { count(-1) }
	// What becomes of a client's own login says nothing about the broker.
	if p.options.OwnLogin == nil {
		observe(p.checkOffer(conn))
	}
	if err = start(conn, m); p.options.OwnLogin != nil {
		observe(err)
	}
	if err != nil {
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
	skipsSASL := login.Mechanism == "" && p.options.OwnLogin == nil
	return outOfTime || skipsSASL || login.Certificate != nil || len(login.Response) > longestResponse
}
