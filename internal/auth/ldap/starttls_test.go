package ldap

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"runtime"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/test/authtest"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

var startTLSReplies = map[string]string{
	"\x30\x0c\x02\x01\x01\x78\x07\x0a\x01\x00\x04\x00\x04\x00":                                 "<nil>",
	"\x30\x84\x00\x00\x00\x10\x02\x01\x01\x78\x84\x00\x00\x00\x07\x0a\x01\x00\x04\x00\x04\x00": "<nil>",
	"\x30\x0c\x02\x01\x01\x78\x07\x0a\x01\x02\x04\x00\x04\x00":                                 "will not start TLS",
	"\x30\x0c\x02\x01\x01\x61\x07\x0a\x01\x00\x04\x00\x04\x00":                                 "not LDAP's",
	"\x30\x84\xff\xff\xff\xff":                                                                 "larger than 2 KiB",
	"HTTP/1.1 400":                                                                             "not LDAP's",
}

func answerStartTLS(reply string) (unread int, err error) {
	input := strings.NewReader(reply)
	err = requestTLS(struct {
		io.Reader
		io.Writer
	}{input, io.Discard})
	return input.Len(), err
}

func TestStartTLSReplies(t *testing.T) {
	for reply, want := range startTLSReplies {
		unread, err := answerStartTLS(reply + "next")
		if authtest.WantText(t, fmt.Sprint(err), want); err == nil && unread != len("next") {
			t.Errorf("%x: %d bytes are left for TLS", reply, unread)
		}
	}
}

func FuzzStartTLSReply(f *testing.F) {
	for reply := range startTLSReplies {
		f.Add(reply)
	}
	f.Fuzz(func(t *testing.T, reply string) {
		if unread, _ := answerStartTLS(reply); len(reply)-unread > maxStartTLSReply+6 {
			t.Errorf("read %d bytes", len(reply)-unread)
		}
	})
}

func TestTheLimitOnTheReplyToStartTLS(t *testing.T) {
	peers.TryLimit(t, "the reply to StartTLS", 2<<10, 16<<20, "2 KiB", func(_ *testing.T, n int) error {
		element := func(tag byte, content string) string {
			return string(binary.BigEndian.AppendUint32([]byte{tag, 0x84}, uint32(len(content)))) + content
		}
		content := func(diagnostic string) string {
			return "\x02\x01\x01" + element(tagExtendedResponse, "\x0a\x01\x00\x04\x00"+element(0x04, diagnostic))
		}
		_, err := answerStartTLS(element(tagSequence, content(strings.Repeat("x", n-len(content(""))))))
		return err
	})
}

func memoryStats() (stats runtime.MemStats) {
	runtime.ReadMemStats(&stats)
	return stats
}

func TestLittleIsReadOfAnLDAPServerBeforeTLS(t *testing.T) {
	nulls := append([]byte{0x30, 0x80}, bytes.Repeat([]byte{5, 0}, 500_000)...)
	server := peers.Serve(t, func(_ context.Context, conn net.Conn) {
		_, _ = conn.Read(make([]byte, 512))
		_, _ = conn.Write(nulls)
	})
	l := authtest.Must(load(config.LDAP{URLs: []string{"ldap://" + server}, UserBase: "dc=x", Timeout: peers.Patience}))
	before := memoryStats().TotalAlloc
	_, err := l.CheckPassword(t.Context(), "alice", "secret")
	if used := memoryStats().TotalAlloc - before; used > 16<<20 {
		t.Errorf("1 MB from an unverified peer took %d MiB", used>>20)
	}
	authtest.WantFailure(t, err, auth.ErrUnavailable, "StartTLS")
}
