package transport

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/pires/go-proxyproto"

	"github.com/amqp-gw/amqp-gw/header"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/refusal"
	"github.com/amqp-gw/amqp-gw/internal/stream"
)

const (
	maxProxyV1 = 107 // the specification's
	maxProxyV2 = 4096
	proxyV2Len = 14 // where the length of the rest stands
)

// ReadProxyHeader learns the client's address from a balancer. A listed network must send
// the header and no other may, because guessing would let a client choose its own address.
func (c Conn) ReadProxyHeader(balancers []config.Network) (Conn, error) {
	from := c.Source.Addr().WithZone("")
	if !slices.ContainsFunc(balancers, func(n config.Network) bool { return n.Contains(from) }) {
		return c, nil
	}
	if err := c.awaitFirstByte(); err != nil {
		return c, err
	}
	proxied, err := parseProxyHeader(c.Stream)
	switch {
	case errors.Is(err, errNoProxyHeader):
		err = fmt.Errorf("the client's source IP is in PROXY_FROM, so %w; have the balancer send one, or take the address off the list", err)
	case err != nil:
		err = fmt.Errorf("the PROXY header from this balancer in PROXY_FROM cannot be read: %w", err)
	}
	if c.proxied = true; err != nil {
		return c, &refusal.Error{Kind: refusal.Proxy, Cause: err}
	}
	// Where the header names no client, as in a balancer's health check, the socket's address stands.
	if source, destination, ok := proxied.TCPAddrs(); ok && proxied.Command.IsProxy() {
		c.Source, c.Destination = addressOf(source), addressOf(destination)
	}
	return c, nil
}

// parseProxyHeader gives the library exactly the header, since it would read past it or refuse a split one.
func parseProxyHeader(s *stream.Stream) (*proxyproto.Header, error) {
	size, err := proxyHeaderSize(s)
	if err != nil {
		return nil, err
	}
	raw := make([]byte, size)
	if _, err := io.ReadFull(s, raw); err != nil {
		return nil, err
	}
	raw = inOneFamily(raw)
	return proxyproto.Read(bufio.NewReaderSize(bytes.NewReader(raw), len(raw)))
}

// inOneFamily rewrites a version 1 line that has an IPv4 and an IPv6 address, with the IPv4 one mapped to IPv6. The
// specification forbids such a line, but nginx sends one when it has learned the client's address from a balancer before it.
func inOneFamily(line []byte) []byte {
	fields := strings.Split(string(line), " ")
	if len(fields) != 6 || fields[0] != "PROXY" || fields[1] != "TCP4" && fields[1] != "TCP6" ||
		strings.Contains(fields[2], ":") == strings.Contains(fields[3], ":") {
		return line
	}
	fields[1] = "TCP6"
	for i := 2; i <= 3; i++ {
		if !strings.Contains(fields[i], ":") {
			fields[i] = "::ffff:" + fields[i]
		}
	}
	return []byte(strings.Join(fields, " "))
}

var errNoProxyHeader = errors.New("a PROXY header must come first")

func proxyHeaderSize(s *stream.Stream) (int, error) {
	start, err := s.Peek(header.Size)
	switch {
	case err != nil:
		return 0, err
	case bytes.HasPrefix(proxyproto.SIGV2, start):
		if start, err = s.Peek(proxyV2Len + 2); err != nil {
			return 0, err
		}
		if size := len(start) + int(binary.BigEndian.Uint16(start[proxyV2Len:])); size <= maxProxyV2 {
			return size, nil
		}
	case bytes.HasPrefix(start, proxyproto.SIGV1):
		for size := header.Size; size <= maxProxyV1; size++ {
			if line, err := s.Peek(size); err != nil || line[size-1] == '\n' {
				return size, err
			}
		}
	default:
		return 0, fmt.Errorf("%w, but it sent %s", errNoProxyHeader, header.Describe(start))
	}
	return 0, errors.New("the header is too long")
}
