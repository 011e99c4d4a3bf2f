package config

import (
	"errors"
	"fmt"
	"net"
	"net/url"
	"strconv"
	"strings"
)

// Listener is a URL to accept clients on.
type Listener struct {
	Scheme  string // amqps, amqp, wss or ws
	Address string // host:port
}

func (l Listener) String() string { return l.Scheme + "://" + l.Address }

// TLS reports whether a connection starts with a TLS handshake.
func (l Listener) TLS() bool { return l.Scheme == "amqps" || l.Scheme == "wss" }

// WebSocket reports whether AMQP comes inside a WebSocket.
func (l Listener) WebSocket() bool { return l.Scheme == "ws" || l.Scheme == "wss" }

// UnmarshalText reads a listener's URL.
func (l *Listener) UnmarshalText(text []byte) error {
	u, address, err := parseURL(string(text), map[string]string{"amqps": "5671", "amqp": "5672", "wss": "443", "ws": "80"})
	switch {
	case errors.Is(err, errScheme):
		return fmt.Errorf("%w; write it like amqps://:5671 (or amqp://, wss://, ws://)", err)
	case errors.Is(err, errPath):
		return fmt.Errorf("%w; leave it out, as a listener serves every path and virtual host", err)
	case errors.Is(err, errAccount), err == nil && u.User != nil:
		return errors.New("a listener takes no user or password")
	case err != nil:
		return err
	}
	*l = Listener{u.Scheme, address}
	return nil
}

// Endpoint is the URL of a broker or a SACRED server.
type Endpoint struct {
	Scheme   string // amqps, amqp or sacred
	Address  string // host:port
	User     string
	Password Secret
}

// String leaves the account out.
func (e Endpoint) String() string { return e.Scheme + "://" + e.Address }

// UnmarshalText reads an endpoint's URL.
func (e *Endpoint) UnmarshalText(text []byte) error {
	u, address, err := parseURL(string(text), map[string]string{"amqps": "5671", "amqp": "5672", "sacred": "1118"})
	isSacred := strings.HasPrefix(strings.ToLower(string(text)), "sacred:")
	switch {
	case errors.Is(err, errScheme):
		return fmt.Errorf("%w; write it like amqps://host:5671, amqp://host or sacred://host", err)
	case errors.Is(err, errAccount) && isSacred:
		return errors.New("a sacred:// URL takes no user or password")
	case errors.Is(err, errAccount):
		return fmt.Errorf("%w; %s", err, accountFix)
	case errors.Is(err, errPath) && isSacred:
		return fmt.Errorf("%w; leave it out", err)
	case errors.Is(err, errPath):
		return fmt.Errorf("%w; leave it out, and name the virtual host in UPSTREAM_VHOST", err)
	case err != nil:
		return err
	case u.Hostname() == "":
		return errors.New("a URL has no host")
	}
	password, _ := u.User.Password()
	*e = Endpoint{u.Scheme, address, u.User.Username(), Secret(password)}
	return nil
}

// Endpoints are the URLs of UPSTREAM.
type Endpoints []Endpoint

// UnmarshalText reads the list as a whole, because only then does a comma in a password show as such.
func (list *Endpoints) UnmarshalText(text []byte) error {
	urls := strings.Split(string(text), ",")
	for i := 1; i < len(urls); i++ {
		// What follows such a comma has no scheme and, sooner or later, the @ that the URL before it lacks.
		if !hasScheme(urls[i-1]) || strings.Contains(urls[i-1], "@") {
			continue
		}
		for _, rest := range urls[i:] {
			if hasScheme(rest) {
				break
			}
			if strings.Contains(rest, "@") {
				return fmt.Errorf("%w; %s", errAccount, accountFix)
			}
		}
	}
	*list = make(Endpoints, len(urls))
	for i, item := range urls {
		if err := (*list)[i].UnmarshalText([]byte(item)); err != nil {
			*list = nil
			return err
		}
	}
	return nil
}

func hasScheme(text string) bool { return strings.Contains(text, "://") }

// accountFix lists every such character, since naming the one at fault would show a part of the password.
const accountFix = "put the account in UPSTREAM_USER and UPSTREAM_PASSWORD as it is, or percent-encode " +
	"spaces, all that is not ASCII, and each of \" # % , / < > ? [ \\ ] ^ ` { | }"

// The faults of a URL whose fix depends on the setting.
var (
	errScheme  = errors.New("a URL has no scheme, or an unknown one")
	errAccount = errors.New("the user or password has a character that a URL cannot hold")
	errPath    = errors.New("a URL has a path")
)

// parseURL quotes nothing in its errors: any part of a mistyped URL may be a piece of a password.
func parseURL(text string, defaultPorts map[string]string) (u *url.URL, address string, err error) {
	scheme, rest, _ := strings.Cut(text, "://")
	port, known := defaultPorts[strings.ToLower(scheme)]
	if !known || !hasScheme(text) {
		return nil, "", errScheme
	}
	if at := strings.LastIndexByte(rest, '@'); at >= 0 {
		if _, err := url.Parse("//" + rest[:at] + "@host"); err != nil || strings.ContainsAny(rest[:at], "/?#") {
			return nil, "", errAccount
		}
	}
	switch u, err = url.Parse(text); {
	case err != nil:
		return nil, "", errors.New("a URL's host or port is malformed; write them like host:5671 or [2001:db8::1]:5671")
	case u.Path != "" && u.Path != "/":
		return nil, "", errPath
	case u.RawQuery != "" || u.Fragment != "":
		return nil, "", errors.New("a URL has options after ? or #, which have no meaning here; leave them out")
	case u.Port() != "":
		port = u.Port()
	}
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return nil, "", errors.New("a URL has a port above 65535")
	}
	return u, net.JoinHostPort(u.Hostname(), port), nil
}
