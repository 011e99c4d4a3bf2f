// Package ldap is the identity source whose accounts are in an LDAP directory.
package ldap

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/url"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/go-ldap/ldap/v3"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/config/setting"
	"github.com/amqp-gw/amqp-gw/internal/loader"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

const (
	maxConnections = 16
	maxBytes       = 16 << 20 // read in one login
)

// Directory is an auth.Directory that searches for the user's entry and binds as it, always over verified TLS.
type Directory struct {
	auth.Replicas
	options   config.LDAP
	servers   []server
	preferred atomic.Int64 // the server that answered last
	queue     *auth.Queue

	spellings         spellings
	forest            atomic.Pointer[forest] // nil until a login has needed it
	onActiveDirectory func()                 // may be nil
}

type server struct {
	address  string
	startTLS bool
	tls      *tls.Config
}

// New checks the settings, and does not connect. In a filter, ${user} is the user's name and,
// for groups, ${dn} the user's entry.
func New(l *loader.Loader, o config.LDAP) *Directory {
	o.NameAttribute = cmp.Or(o.NameAttribute, "uid")
	o.UserFilter = cmp.Or(o.UserFilter, "("+o.NameAttribute+"=${user})")
	o.GroupFilter = cmp.Or(o.GroupFilter, defaultGroupFilter)
	o.GroupAttribute = cmp.Or(o.GroupAttribute, "cn")
	o.Timeout = cmp.Or(o.Timeout, 4*time.Second)
	d := &Directory{options: o, queue: auth.NewQueue(maxConnections)}
	d.URLs, d.Scope = o.URLs, []string{o.UserBase, o.UserFilter, o.NameAttribute, o.GroupBase, o.GroupFilter, o.GroupAttribute, strconv.FormatBool(o.NestedGroups)}

	roots := l.Trust(setting.LDAPCA, o.CA)
	for _, text := range o.URLs {
		server, err := parseURL(text, roots)
		l.Check(setting.LDAPURL, err)
		d.servers = append(d.servers, server)
	}
	// A password that is given and empty could not be read, which has been reported.
	if o.BindDN != "" && o.BindPassword == "" && !l.Origin.Given(setting.LDAPBindPassword) {
		l.Check(setting.LDAPBindPassword, errors.New("is not set; give the password of the bind DN"))
	}
	if o.UserBase == "" {
		l.Check(setting.LDAPUserBase, errors.New("is not set; say where the accounts are, like ou=people,dc=example,dc=org"))
	}
	l.Check(setting.LDAPUserBase, checkDN(o.UserBase))
	l.Check(setting.LDAPUserFilter, checkFilter(o.UserFilter, "${user}"))
	l.Check(setting.LDAPGroupBase, checkDN(o.GroupBase))
	l.Check(setting.LDAPGroupFilter, checkFilter(o.GroupFilter, "${dn}", "${user}"))
	return d
}

func checkDN(base string) error {
	if _, err := ldap.ParseDN(base); err != nil {
		return fmt.Errorf("%q is not a distinguished name; write it like ou=people,dc=example,dc=org", base)
	}
	return nil
}

func parseURL(text string, ca *tlslayer.Trust) (server, error) {
	u, err := url.Parse(text)
	if err != nil || u.User != nil {
		return server{}, errors.New("a server's URL is malformed or holds a password; give ldaps://host[:port]")
	}
	port, known := map[string]string{"ldap": "389", "ldaps": "636"}[u.Scheme]
	if !known || u.Hostname() == "" || strings.Trim(u.Path, "/") != "" || u.RawQuery != "" {
		return server{}, fmt.Errorf("%q is not ldaps://host[:port], or ldap://host[:port] for StartTLS", text)
	}
	return server{
		address:  net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), port)),
		startTLS: u.Scheme == "ldap",
		tls:      tlslayer.ClientConfig(u.Hostname(), ca, nil),
	}, nil
}

func checkFilter(filter string, placeholders ...string) error {
	filled := filter
	for _, placeholder := range placeholders {
		filled = strings.ReplaceAll(filled, placeholder, "x")
	}
	unfilled := filled == filter || strings.Contains(filled, "${")
	switch _, err := ldap.CompileFilter(filled); {
	case unfilled && !strings.ContainsAny(filter, "{%"): // A shell may have replaced the placeholder.
		return fmt.Errorf("%q must use %s; in a shell, put it in single quotes, and in a Compose file, write $$", filter, strings.Join(placeholders, " or "))
	case unfilled:
		return fmt.Errorf("%q must use %s, and no other placeholder", filter, strings.Join(placeholders, " or "))
	case err != nil && !strings.HasPrefix(filter, "("):
		return fmt.Errorf("%q is not a filter; write it in parentheses, like (uid=${user})", filter)
	case err != nil:
		return fmt.Errorf("%q is not a filter: %w", filter, err)
	}
	return nil
}

// Queue implements auth.Directory.
func (d *Directory) Queue() *auth.Queue { return d.queue }

// CheckPassword implements auth.Directory.
func (d *Directory) CheckPassword(ctx context.Context, user, password string) (auth.Login, error) {
	if password == "" { // servers take that for an anonymous bind, and say yes (RFC 4513 section 5.1.2)
		return auth.Login{}, auth.Denied("the password is empty")
	}
	var failure error
	first := int(d.preferred.Load())
	for i := range d.servers {
		index := (first + i) % len(d.servers)
		identity, err := d.ask(ctx, d.servers[index], user, password)
		if err == nil || errors.Is(err, auth.ErrDenied) {
			d.preferred.Store(int64(index))
			return auth.Login{Identity: identity}, err
		}
		// One server that may come back makes the whole failure a passing one.
		if !errors.Is(failure, auth.ErrUnavailable) {
			failure = fmt.Errorf("LDAP server %s: %w", d.servers[index].address, err)
		}
		if ctx.Err() != nil {
			d.preferred.Store(int64((index + 1) % len(d.servers)))
			break
		}
	}
	return auth.Login{}, failure
}

func (d *Directory) ask(ctx context.Context, server server, user, password string) (auth.Identity, error) {
	ctx, cancel := context.WithTimeout(ctx, d.options.Timeout)
	defer cancel()
	var identity auth.Identity
	conn, err := server.dial(ctx)
	if err == nil {
		defer conn.Close()
		identity, err = d.login(conn, user, password)
	}
	if errors.Is(err, auth.ErrUnavailable) && ctx.Err() != nil {
		err = fmt.Errorf("%w: no answer in time", auth.ErrUnavailable)
	}
	return identity, err
}

type limitedConn struct {
	net.Conn
	limited io.Reader
}

func (c limitedConn) Read(p []byte) (int, error) { return c.limited.Read(p) }

// dial returns a connection under TLS, which breaks when ctx ends.
func (s server) dial(ctx context.Context) (*ldap.Conn, error) {
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", s.address)
	if err != nil {
		return nil, classify("connecting", err)
	}
	context.AfterFunc(ctx, func() { socket.Close() })
	if s.startTLS {
		if err := requestTLS(socket); err != nil {
			return nil, classify("StartTLS", err)
		}
	}
	secured := tls.Client(limitedConn{socket, io.LimitReader(socket, maxBytes)}, s.tls)
	if err := secured.Handshake(); err != nil {
		return nil, classify("TLS", err)
	}
	conn := ldap.NewConn(secured, true)
	conn.Start()
	return conn, nil
}

// classify tells a server that says no, or cannot be trusted, from one that may work later.
func classify(step string, err error) error {
	kind := auth.ErrUnavailable
	answer, ok := errors.AsType[*ldap.Error](err)
	refused := ok && answer.ResultCode < ldap.LDAPResultOther &&
		!ldap.IsErrorAnyOf(err, ldap.LDAPResultBusy, ldap.LDAPResultUnavailable, ldap.LDAPResultTimeLimitExceeded)
	if refused || errors.As(err, new(*tls.CertificateVerificationError)) {
		kind = auth.ErrMisconfigured
	}
	return fmt.Errorf("%w: %s: %.300q", kind, step, err.Error())
}
