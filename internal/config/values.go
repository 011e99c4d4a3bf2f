package config

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/amqp-gw/amqp-gw/internal/cidr"
)

// Path is a file that is read at start and watched for changes.
// In the YAML file, a relative one starts from that file's folder.
type Path string

// Secret is text that must never be shown.
type Secret string

func (Secret) String() string { return "(secret)" }

// GoString keeps %#v from showing it too.
func (s Secret) GoString() string { return s.String() }

// Size is a number of bytes, written like 512, 64KiB or 1MB.
type Size uint64

// UnmarshalText reads a size.
func (s *Size) UnmarshalText(text []byte) error {
	n, err := humanize.ParseBytes(string(text))
	if err != nil || strings.Contains(string(text), ",") {
		return fmt.Errorf("%q is not a size; write it like 512, 64KiB or 1MiB", text)
	}
	*s = Size(n)
	return nil
}

// Network is a range in CIDR form, or one address.
type Network struct{ netip.Prefix }

// UnmarshalText reads a network. An IPv4-mapped one becomes IPv4, as clients' addresses do.
func (n *Network) UnmarshalText(text []byte) error {
	prefix, err := cidr.Parse(string(text))
	if err != nil {
		return fmt.Errorf("%q is not a network; write it like 10.0.0.0/8 or 192.0.2.7", text)
	}
	n.Prefix = prefix.Masked()
	return nil
}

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
	if err == nil && u.User != nil {
		err = errors.New("a listener takes no user or password")
	}
	if err != nil {
		return fmt.Errorf("%w; write it like amqps://:5671 (or amqp://, wss://, ws://)", err)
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
	if err == nil && u.Hostname() == "" {
		err = errors.New("a URL has no host")
	}
	if err != nil {
		return fmt.Errorf("%w; write it like amqps://host:5671, amqp://user:password@host or sacred://host, "+
			"and percent-encode any of , / ? # %% in a password", err)
	}
	password, _ := u.User.Password()
	*e = Endpoint{u.Scheme, address, u.User.Username(), Secret(password)}
	return nil
}

// parseURL quotes nothing in its errors: any part of a mistyped URL may be a piece of a password.
func parseURL(text string, defaultPorts map[string]string) (u *url.URL, address string, err error) {
	if u, err = url.Parse(text); err != nil {
		return nil, "", errors.New("not a URL")
	}
	port, known := defaultPorts[u.Scheme]
	if !known || u.Opaque != "" {
		return nil, "", errors.New("a URL has no scheme, or an unknown one")
	}
	if (u.Path != "" && u.Path != "/") || u.RawQuery != "" || u.Fragment != "" {
		return nil, "", errors.New("a URL has a path or query, which has no meaning here")
	}
	if u.Port() != "" {
		port = u.Port()
	}
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return nil, "", errors.New("a URL has a port above 65535")
	}
	return u, net.JoinHostPort(u.Hostname(), port), nil
}
