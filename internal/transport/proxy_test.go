package transport

import (
	"bytes"
	"io"
	"net"
	"testing"

	"github.com/pires/go-proxyproto"

	"github.com/amqp-gw/amqp-gw/internal/stream"
)

// sent is a client that has said all it will.
type sent struct {
	net.Conn
	input io.Reader
}

func (c sent) Read(p []byte) (int, error) { return c.input.Read(p) }

func FuzzProxyHeader(f *testing.F) {
	f.Add([]byte("PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\nnext"))
	f.Add(append(bytes.Clone(proxyproto.SIGV2), "\x21\x11\x00\x0c\xc0\x00\x02\x01\xc0\x00\x02\x02\x00\x01\x00\x02next"...))
	f.Fuzz(func(t *testing.T, input []byte) {
		s := stream.New(sent{input: bytes.NewReader(input)})
		if _, err := parseProxyHeader(s); err != nil {
			return
		}
		if rest, _ := io.ReadAll(s); !bytes.HasSuffix(input, rest) || len(input)-len(rest) > maxProxyV2 {
			t.Fatalf("%q is left of %q", rest, input)
		}
	})
}
