package header

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
)

// StartsTLS reports whether a connection's first bytes, of which one is enough,
// are a TLS handshake record and so cannot be a protocol header.
func StartsTLS(b []byte) bool { return len(b) > 0 && b[0] == 0x16 }

// StartsHTTP reports whether a connection's first bytes are an HTTP request or response.
func StartsHTTP(b []byte) bool { return startsWith(b, httpPrefixes) }

// StartsPROXY reports whether a connection's first bytes are a PROXY protocol header.
func StartsPROXY(b []byte) bool { return startsWith(b, proxyPrefixes) }

func startsWith(b []byte, prefixes []string) bool {
	return slices.ContainsFunc(prefixes, func(prefix string) bool { return bytes.HasPrefix(b, []byte(prefix)) })
}

var (
	httpPrefixes  = []string{"GET ", "HEAD ", "POST ", "PUT ", "DELETE ", "OPTIONS ", "PATCH ", "CONNECT ", "HTTP/", "PRI * HT"}
	proxyPrefixes = []string{"PROXY ", "\r\n\r\n\x00\r\nQ"}
)

var foreign = []struct {
	name     string
	prefixes []string
}{
	{"AMQP 0-9-1", []string{"AMQP\x00\x00\x09\x01"}},
	{"AMQP 0-9", []string{"AMQP\x01\x01\x00\x09"}},
	{"AMQP 0-8", []string{"AMQP\x01\x01\x08\x00", "AMQP\x01\x01\x09\x01"}},
	{"AMQP 0-10", []string{"AMQP\x01\x01\x00\x0a"}},
	{"a TLS handshake", []string{"\x16\x03"}},
	{"a TLS alert", []string{"\x15\x03"}},
	{"HTTP", httpPrefixes},
	{"a PROXY protocol header", proxyPrefixes},
	{"STOMP", []string{"CONNECT\n", "CONNECT\r", "STOMP"}},
	{"SSH", []string{"SSH-"}},
	{"BEEP", []string{"RPY 0 0 "}},
}

// Describe names the protocol that a connection's first bytes look like, for a
// log line or an error. It never quotes them: they could be the start of a secret.
func Describe(b []byte) string {
	b = b[:min(len(b), Size)]
	if layer, ok := Parse(b); ok {
		return fmt.Sprintf("the %v header (id %d)", layer, uint8(layer))
	}
	start := string(b)
	for _, protocol := range foreign {
		if startsWith(b, protocol.prefixes) {
			return protocol.name
		}
	}
	switch {
	case len(b) == 0:
		return "nothing"
	case len(b) == Size && strings.HasPrefix(start, "AMQP"):
		return fmt.Sprintf("an AMQP header with id %d and version %d.%d.%d", b[4], b[5], b[6], b[7])
	case mayBeHeader(b):
		return "a header cut short"
	case b[0] == 0x10 && strings.Contains(start, "MQ"):
		return "MQTT"
	}
	return "an unknown protocol"
}

func mayBeHeader(start []byte) bool {
	n := min(len(start), 4)
	return string(start[:n]) == "AMQP"[:n]
}
