package fleet

import (
	"bytes"
	"crypto/tls"
	"errors"
	"net"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
)

// maxReply bounds the bytes of one reply, and the sum of the sizes that it announces.
// The longest that comes is a cluster's list of nodes, with about 300 bytes for each.
const maxReply = 256 << 10

// addressOrNone matches the start of a pair, a null or an error.
var addressOrNone = regexp.MustCompile(`^(\*2\r|\*-1|_|-)`)

var errNonsense = errors.New("the server's reply is not what Redis would send")

// modestConn fails on a reply that is long or announces a large size: the library bounds
// neither sizes, nor lines, nor nesting.
type modestConn struct {
	net.Conn
	server     *server
	generation uint64      // the server's, when this was dialled
	senseless  atomic.Bool // It stays set, since the library ignores an error when it only peeks.

	mu    sync.Mutex // A subscription to a Sentinel reads and writes at once.
	reply reply
}

// reply is what has come since the last command.
type reply struct {
	received, announced int
	inLength            bool
	length              int // as far as its digits have come
	start               [3]byte
	ofPrimary           bool // it answers a question for the primary's address
}

func (c *modestConn) Write(command []byte) (int, error) {
	c.mu.Lock()
	c.reply = reply{ofPrimary: bytes.Contains(command, []byte("\r\nget-master-addr-by-name\r\n"))}
	c.mu.Unlock()
	return c.Conn.Write(command)
}

func (c *modestConn) Read(buffer []byte) (int, error) {
	if c.senseless.Load() {
		return 0, errNonsense
	}
	n, err := c.Conn.Read(buffer)
	if n > 0 {
		c.server.answered.Store(true)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, b := range buffer[:n] {
		if !c.reply.take(b) {
			c.senseless.Store(true)
			return 0, errNonsense
		}
	}
	return n, err
}

// take reports whether the reply is still sound with one more byte. It looks for
// lengths everywhere, so that it need not agree with the library on where a value starts.
func (r *reply) take(b byte) bool {
	if r.received < len(r.start) {
		r.start[r.received] = b
	}
	// The library takes a host and a port from this reply without counting its parts, and would panic.
	if r.received++; r.ofPrimary && r.received == len(r.start) && !addressOrNone.Match(r.start[:]) {
		return false
	}
	switch {
	case r.inLength && '0' <= b && b <= '9':
		r.length = 10*r.length + int(b-'0')
	case r.inLength && b == '+':
	default:
		r.announced += r.length
		r.inLength, r.length = strings.IndexByte("$*%~=!>|", b) >= 0, 0
	}
	return r.received <= maxReply && r.announced+r.length <= maxReply
}

// SyscallConn is how the library's pool sees, before it hands out an idle connection, that the
// server has closed it. It drops the connection on an error, which also serves to retire it.
func (c *modestConn) SyscallConn() (syscall.RawConn, error) {
	conn := c.Conn
	if secured, ok := conn.(*tls.Conn); ok {
		conn = secured.NetConn()
	}
	socket, ok := conn.(syscall.Conn)
	if !ok || c.generation != c.server.generation.Load() {
		return nil, net.ErrClosed
	}
	return socket.SyscallConn()
}
