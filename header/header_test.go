package header_test

import (
	"bytes"
	"errors"
	"io"
	"os"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/amqp-gw/amqp-gw/header"
)

type duplex struct {
	io.Reader
	io.Writer
}

func TestEveryProtocolIDRoundTripsOrIsRefused(t *testing.T) {
	for id := range 256 {
		layer, ok := header.Parse(header.Layer(id).Bytes())
		if want := id == 0 || id == 2 || id == 3; ok != want || (ok && int(layer) != id) {
			t.Errorf("id %d: got %v, %v", id, layer, ok)
		}
	}
}

func TestAcceptEchoesAnAcceptableHeaderAndReadsNoFurther(t *testing.T) {
	input := strings.NewReader("AMQP\x03\x01\x00\x00next")
	var reply bytes.Buffer
	layer, err := header.Accept(duplex{iotest.OneByteReader(input), &reply}, header.TLS, header.SASL)
	if err != nil || layer != header.SASL || reply.String() != "AMQP\x03\x01\x00\x00" || input.Len() != len("next") {
		t.Errorf("got %v, %v, reply %q, %d bytes left", layer, err, reply.String(), input.Len())
	}
}

func TestAcceptAnswersAnythingElseWithThePreferredHeader(t *testing.T) {
	for sent, name := range map[string]string{
		"AMQP\x00\x01\x00\x00":         "the AMQP header (id 0)",
		"AMQP\x03\x01\x01\x00":         "id 3 and version 1.1.0",
		"AMQP\x01\x01\x00\x00":         "id 1 and version 1.0.0",
		"AMQP\x00\x00\x09\x01":         "AMQP 0-9-1",
		"AMQP\x01\x01\x00\x0a":         "AMQP 0-10",
		"GET / HTTP/1.1\r\n":           "HTTP",
		"\x16\x03\x01\x02\x00\x01\x00": "a TLS handshake",
		"PROXY TCP4 ":                  "PROXY",
		"\r\n\r\n\x00\r\nQUIT\n":       "PROXY",
		"\x10\x10\x00\x04MQTT":         "MQTT",
		"CONNECT\nlogin":               "STOMP",
		"AMQ":                          "cut short",
		"hunter2\n":                    "an unknown protocol",
	} {
		var reply bytes.Buffer
		_, err := header.Accept(duplex{strings.NewReader(sent), &reply}, header.SASL)
		if !errors.As(err, new(*header.MismatchError)) || !strings.Contains(err.Error(), name) {
			t.Errorf("%q: got %v, want a mismatch that names %s", sent, err, name)
		}
		if !bytes.Equal(reply.Bytes(), header.SASL.Bytes()) {
			t.Errorf("%q: the reply is %q", sent, reply.Bytes())
		}
	}
}

func TestAcceptSaysNothingToSilence(t *testing.T) {
	for _, want := range []error{io.EOF, os.ErrDeadlineExceeded} {
		var reply bytes.Buffer
		if _, err := header.Accept(duplex{iotest.ErrReader(want), &reply}, header.SASL); !errors.Is(err, want) || reply.Len() > 0 {
			t.Errorf("got %v and reply %q, want %v", err, reply.Bytes(), want)
		}
	}
}

func TestExpect(t *testing.T) {
	if err := header.Expect(bytes.NewReader(header.TLS.Bytes()), header.TLS); err != nil {
		t.Error(err)
	}
	err := header.Expect(bytes.NewReader(header.SASL.Bytes()), header.TLS)
	if err == nil || err.Error() != "expected the TLS header, received the SASL header (id 3)" {
		t.Errorf("got %v", err)
	}
}

func FuzzAccept(f *testing.F) {
	f.Add(header.SASL.Bytes())
	f.Add([]byte("GET / HTTP"))
	f.Add([]byte{})
	f.Fuzz(func(t *testing.T, sent []byte) {
		var reply bytes.Buffer
		_, err := header.Accept(duplex{bytes.NewReader(sent), &reply}, header.SASL)
		if (err == nil) != bytes.HasPrefix(sent, header.SASL.Bytes()) {
			t.Fatalf("verdict %v", err)
		}
		if len(sent) > 0 && !bytes.Equal(reply.Bytes(), header.SASL.Bytes()) {
			t.Fatalf("reply %q", reply.Bytes())
		}
		if name := header.Describe(sent); name == "" {
			t.Fatal("no description")
		}
	})
}
