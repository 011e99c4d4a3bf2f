package auth

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/go-ldap/ldap/v3"

	"github.com/amqp-gw/amqp-gw/tlslayer"
)

const (
	maxLDAPConnections = 16
	maxLDAPBytes       = 16 << 20 // read in one login
	maxLDAPGroups      = 5000
)

// LDAPOptions say where accounts are. In a filter, ${user} is the user's name and, for groups, ${dn} the user's entry.
type LDAPOptions struct {
	URLs           []string        // ldaps://, or ldap:// for StartTLS; the next is tried when one is down
	CA             *tlslayer.Trust // the system's roots if nil
	BindDN         string          // who searches; nobody in particular if empty
	BindPassword   string
	UserBase       string
	UserFilter     string        // (NameAttribute=${user}) if empty
	NameAttribute  string        // "uid" if empty
	GroupBase      string        // no groups if empty
	GroupFilter    string        // by member, uniqueMember or memberUid if empty
	GroupAttribute string        // "cn" if empty
	Timeout        time.Duration // for a login at one server; 4 s if zero
}

// LDAP is a Directory that searches for the user's entry and binds as it, always over verified TLS.
type LDAP struct {
	options     LDAPOptions
	servers     []ldapServer
	preferred   atomic.Int64 // the server that answered last
	connections chan struct{}
}

type ldapServer struct {
	address  string
	startTLS bool
	tls      *tls.Config
}

// NewLDAP checks the options. It does not connect.
func NewLDAP(o LDAPOptions) (*LDAP, error) {
	o.NameAttribute = cmp.Or(o.NameAttribute, "uid")
	o.UserFilter = cmp.Or(o.UserFilter, "("+o.NameAttribute+"=${user})")
	o.GroupFilter = cmp.Or(o.GroupFilter, "(|(member=${dn})(uniqueMember=${dn})(memberUid=${user}))")
	o.GroupAttribute = cmp.Or(o.GroupAttribute, "cn")
	o.Timeout = cmp.Or(o.Timeout, 4*time.Second)
	l := &LDAP{options: o, connections: make(chan struct{}, maxLDAPConnections)}

	faults := OptionErrors{}
	faults.add("UserFilter", checkFilter(o.UserFilter, "${user}"))
	faults.add("GroupFilter", checkFilter(o.GroupFilter, "${dn}", "${user}"))
	for _, text := range o.URLs {
		server, err := parseLDAPURL(text, o.CA)
		faults.add("URLs", err)
		l.servers = append(l.servers, server)
	}
	if len(o.URLs) == 0 {
		faults.add("URLs", errors.New("is not set; give ldaps://host[:port]"))
	}
	if o.UserBase == "" {
		faults.add("UserBase", errors.New("is not set; say where the accounts are, like ou=people,dc=example,dc=org"))
	}
	for option, base := range map[string]string{"UserBase": o.UserBase, "GroupBase": o.GroupBase} {
		if _, err := ldap.ParseDN(base); err != nil {
			faults.add(option, fmt.Errorf("%q is not a distinguished name; write it like ou=people,dc=example,dc=org", base))
		}
	}
	if o.BindDN != "" && o.BindPassword == "" {
		faults.add("BindPassword", errors.New("is not set; give the password of the bind DN"))
	}
	if len(faults) > 0 {
		return nil, faults
	}
	return l, nil
}

func parseLDAPURL(text string, ca *tlslayer.Trust) (ldapServer, error) {
	u, err := url.Parse(text)
	if err != nil || u.User != nil {
		return ldapServer{}, errors.New("a server's URL is malformed or holds a password; give ldaps://host[:port]")
	}
	port, known := map[string]string{"ldap": "389", "ldaps": "636"}[u.Scheme]
	if !known || u.Hostname() == "" || strings.Trim(u.Path, "/") != "" || u.RawQuery != "" {
		return ldapServer{}, fmt.Errorf("%q is not ldaps://host[:port], or ldap://host[:port] for StartTLS", text)
	}
	return ldapServer{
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
	if filled == filter || strings.Contains(filled, "${") {
		return fmt.Errorf("%q must use %s, and no other placeholder; in a shell, put it in single quotes", filter, strings.Join(placeholders, " or "))
	}
	if _, err := ldap.CompileFilter(filled); err != nil {
		return fmt.Errorf("%q is not a filter; write it in parentheses, like (uid=${user})", filter)
	}
	return nil
}

// CheckPassword implements Directory.
func (l *LDAP) CheckPassword(ctx context.Context, user, password string) (Identity, error) {
	if password == "" { // servers take that for an anonymous bind, and say yes (RFC 4513 section 5.1.2)
		return Identity{}, denied("the password is empty")
	}
	select {
	case l.connections <- struct{}{}:
		defer func() { <-l.connections }()
	case <-ctx.Done():
		return Identity{}, fmt.Errorf("%w: all %d LDAP connections are busy: %w", ErrUnavailable, maxLDAPConnections, ctx.Err())
	}
	var failure error
	first := int(l.preferred.Load())
	for i := range l.servers {
		index := (first + i) % len(l.servers)
		identity, err := l.ask(ctx, l.servers[index], user, password)
		if err == nil || errors.Is(err, ErrDenied) {
			l.preferred.Store(int64(index))
			return identity, err
		}
		// One server that may come back makes the whole failure a passing one.
		if !errors.Is(failure, ErrUnavailable) {
			failure = fmt.Errorf("LDAP server %s: %w", l.servers[index].address, err)
		}
		if ctx.Err() != nil {
			l.preferred.Store(int64((index + 1) % len(l.servers)))
			break
		}
	}
	return Identity{}, failure
}

func (l *LDAP) ask(ctx context.Context, server ldapServer, user, password string) (Identity, error) {
	ctx, cancel := context.WithTimeout(ctx, l.options.Timeout)
	defer cancel()
	var identity Identity
	conn, err := server.dial(ctx)
	if err == nil {
		defer conn.Close()
		identity, err = l.login(conn, user, password)
	}
	if errors.Is(err, ErrUnavailable) && ctx.Err() != nil {
		err = fmt.Errorf("%w: no answer in time", ErrUnavailable)
	}
	return identity, err
}

type limitedConn struct {
	net.Conn
	limited io.Reader
}

func (c limitedConn) Read(p []byte) (int, error) { return c.limited.Read(p) }

// dial returns a connection under TLS, which breaks when ctx ends.
func (s ldapServer) dial(ctx context.Context) (*ldap.Conn, error) {
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", s.address)
	if err != nil {
		return nil, ldapFailure("connecting", err)
	}
	context.AfterFunc(ctx, func() { socket.Close() })
	if s.startTLS {
		if err := requestTLS(socket); err != nil {
			return nil, ldapFailure("StartTLS", err)
		}
	}
	secured := tls.Client(limitedConn{socket, io.LimitReader(socket, maxLDAPBytes)}, s.tls)
	if err := secured.Handshake(); err != nil {
		return nil, ldapFailure("TLS", err)
	}
	conn := ldap.NewConn(secured, true)
	conn.Start()
	return conn, nil
}

func (l *LDAP) login(conn *ldap.Conn, user, password string) (Identity, error) {
	o := l.options
	if err := l.bindSearcher(conn); err != nil {
		return Identity{}, err
	}
	entries, err := search(conn, o.UserBase, o.UserFilter, user, "", o.NameAttribute, 2)
	switch {
	case len(entries) > 1, ldap.IsErrorWithCode(err, ldap.LDAPResultSizeLimitExceeded):
		return Identity{}, denied("several LDAP entries match the name; narrow the user filter")
	case err != nil:
		return Identity{}, ldapFailure("searching for the user", err)
	case len(entries) == 0 || entries[0].DN == "":
		return Identity{}, errUnknownUser
	}
	entry := entries[0]
	switch err := conn.Bind(entry.DN, password); {
	case ldap.IsErrorWithCode(err, ldap.LDAPResultInvalidCredentials):
		return Identity{}, errWrongPassword
	case ldap.IsErrorAnyOf(err, ldap.LDAPResultInappropriateAuthentication, ldap.LDAPResultInsufficientAccessRights,
		ldap.LDAPResultUnwillingToPerform, ldap.LDAPResultConstraintViolation): // a locked or disabled account
		return Identity{}, denied(fmt.Sprintf("the directory refuses the account: %.200q", err))
	case err != nil:
		return Identity{}, ldapFailure("binding as the user", err)
	}
	names := entry.GetEqualFoldAttributeValues(o.NameAttribute)
	if len(names) != 1 {
		return Identity{}, fmt.Errorf("%w: entry %q shows %d values of %s; choose a name attribute with one", ErrMisconfigured, entry.DN, len(names), o.NameAttribute)
	}
	groups, err := l.groups(conn, names[0], entry.DN)
	if err != nil {
		return Identity{}, err
	}
	return Identity{Name: names[0], Source: SourceDirectory, Groups: groups}, nil
}

func (l *LDAP) bindSearcher(conn *ldap.Conn) error {
	if l.options.BindDN == "" {
		return nil
	}
	if err := conn.Bind(l.options.BindDN, l.options.BindPassword); err != nil {
		return ldapFailure(fmt.Sprintf("binding as %q", l.options.BindDN), err)
	}
	return nil
}

func (l *LDAP) groups(conn *ldap.Conn, name, dn string) (groups []string, err error) {
	o := l.options
	if o.GroupBase == "" {
		return nil, nil
	}
	if err := l.bindSearcher(conn); err != nil {
		return nil, err
	}
	entries, err := search(conn, o.GroupBase, o.GroupFilter, name, dn, o.GroupAttribute, maxLDAPGroups)
	if err != nil { // a partial list could lift a rule that denies
		return nil, ldapFailure("searching for groups", err)
	}
	for _, entry := range entries {
		names := entry.GetEqualFoldAttributeValues(o.GroupAttribute)
		if len(names) == 0 {
			return nil, fmt.Errorf("%w: group %q shows no %s; choose another group attribute", ErrMisconfigured, entry.DN, o.GroupAttribute)
		}
		groups = append(groups, names...)
	}
	slices.Sort(groups)
	return slices.Compact(groups), nil
}

func search(conn *ldap.Conn, base, filter, user, dn, attribute string, limit int) ([]*ldap.Entry, error) {
	result, err := conn.Search(&ldap.SearchRequest{
		BaseDN:     base,
		Scope:      ldap.ScopeWholeSubtree,
		SizeLimit:  limit,
		Filter:     strings.NewReplacer("${user}", ldap.EscapeFilter(user), "${dn}", ldap.EscapeFilter(dn)).Replace(filter),
		Attributes: []string{attribute},

		EnforceSizeLimit: true, // a server may overlook it
	})
	if errors.Is(err, ldap.ErrSizeLimitExceeded) {
		err = ldap.NewError(ldap.LDAPResultSizeLimitExceeded, fmt.Errorf("more than %d entries", limit))
	}
	if err != nil {
		return nil, err
	}
	return result.Entries, nil
}

// ldapFailure tells a server that says no, or cannot be trusted, from one that may work later.
func ldapFailure(step string, err error) error {
	kind := ErrUnavailable
	answer, ok := errors.AsType[*ldap.Error](err)
	refused := ok && answer.ResultCode < ldap.LDAPResultOther &&
		!ldap.IsErrorAnyOf(err, ldap.LDAPResultBusy, ldap.LDAPResultUnavailable, ldap.LDAPResultTimeLimitExceeded)
	if refused || errors.As(err, new(*tls.CertificateVerificationError)) {
		kind = ErrMisconfigured
	}
	return fmt.Errorf("%w: %s: %.300q", kind, step, err.Error())
}
