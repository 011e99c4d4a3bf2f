package policy

import (
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
)

// Dialect is the way in which a broker reads addresses. Only the constants are valid.
type Dialect int

// The dialects. Under Plain an address is a name and nothing more.
const (
	Plain Dialect = iota
	RabbitMQ
	Artemis
	ActiveMQ
	ServiceBus
)

var dialectNames = [...]string{"plain", "rabbitmq", "artemis", "activemq", "servicebus"}

// String returns the name that [ParseDialect] reads.
func (d Dialect) String() string { return dialectNames[d] }

// ParseDialect reads plain, rabbitmq, artemis, activemq or servicebus, in any case.
func ParseDialect(name string) (Dialect, error) {
	i := slices.Index(dialectNames[:], strings.ToLower(strings.TrimSpace(name)))
	if i < 0 {
		return Plain, fmt.Errorf("unknown dialect %q; %s", name, suggest(name, dialectNames[:]))
	}
	return Dialect(i), nil
}

// DetectDialect returns the dialect for the "product" property of a broker's
// open, or Plain. Service Bus names no product, so it is never detected.
func DetectDialect(product string) Dialect {
	product = strings.ToLower(product)
	// Artemis calls itself apache-activemq-artemis, so it goes before ActiveMQ.
	for _, dialect := range []Dialect{RabbitMQ, Artemis, ActiveMQ} {
		if strings.Contains(product, dialect.String()) {
			return dialect
		}
	}
	return Plain
}

// Vhost returns the vhost that a broker takes from the hostname in the open it
// is sent. RabbitMQ reads "vhost:name", and anything else as its default, which
// is given as "/". For the others it is the host, in lower case and without a port.
//
// The client chooses the hostname, and the readings differ. Where the dialect
// is learned from the broker's open, admit the client only after that.
func (d Dialect) Vhost(hostname string) string {
	name, named := strings.CutPrefix(hostname, "vhost:")
	switch {
	case d == RabbitMQ && named:
		return name
	case d == RabbitMQ:
		return "/"
	case named:
		return hostname
	}
	if host, port, err := net.SplitHostPort(hostname); err == nil {
		if _, err := strconv.ParseUint(port, 10, 16); err == nil {
			hostname = host
		}
	}
	return strings.TrimSuffix(strings.ToLower(hostname), ".")
}
