package auth

import (
	"fmt"
	"io"
	"strings"
	"testing"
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
		if wantText(t, fmt.Sprint(err), want); err == nil && unread != len("next") {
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
