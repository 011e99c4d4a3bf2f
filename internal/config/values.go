package config

import (
	"fmt"
	"net/netip"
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
