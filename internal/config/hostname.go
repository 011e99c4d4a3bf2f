package config

import (
	"net"
	"strconv"
	"strings"
)

// CanonicalHost returns a hostname as routes compare it: in lower case, and
// without a port, brackets or a final dot.
func CanonicalHost(hostname string) string {
	hostname = strings.ToLower(hostname)
	// RabbitMQ's "vhost:123" names a virtual host, not a host and port.
	if host, port, err := net.SplitHostPort(hostname); err == nil && host != "vhost" {
		if _, err := strconv.ParseUint(port, 10, 16); err == nil {
			hostname = host
		}
	}
	return strings.TrimSuffix(strings.Trim(hostname, "[]"), ".")
}
