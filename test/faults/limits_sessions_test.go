//go:build linux

package faults

import (
	"bytes"
	"io"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/wire"
)

func TestTheLimitOnSacredSessionsWithoutALogin(t *testing.T) {
	t.Parallel()
	const limit, far = 2048, 3000
	s := startSacred(t, "pw", map[string]string{"HANDSHAKE_TIMEOUT": "10m"})
	open := func() int { return s.scrape(t)("amqp_gw_sacred_sessions") }
	s.WaitUntil(t, "the signup's session to end", func() bool { return open() == 0 })
	var conns []*wire.Conn
	growTo := func(n int) {
		for len(conns) < n {
			conns = append(conns, wire.Dial(t, s.address).Expect([]byte("RPY 0 0 ")))
		}
	}
	released := func(conn *wire.Conn) bool {
		_, _ = io.WriteString(conn, "RPY 0 0 . 0 14\r\n\r\n<greeting />END\r\nMSG 0 1 . 14 22\r\n\r\n<close code='200' />END\r\n")
		answer, _ := io.ReadAll(conn)
		return bytes.Contains(answer, []byte("<ok"))
	}
	if growTo(limit); !released(conns[0]) {
		t.Errorf("the oldest of %d was dropped", limit)
	}
	s.WaitUntil(t, "its place to be free", func() bool { return open() == limit-1 })
	if growTo(limit + 2); released(conns[1]) {
		t.Errorf("the oldest of %d was kept", limit+1)
	}
	growTo(far)
	s.WaitUntil(t, "the oldest to be dropped", func() bool { return open() == limit })
	s.session(t)
}
