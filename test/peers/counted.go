package peers

import (
	"net"
	"sync/atomic"
)

// A CountedConn counts the writes to a connection.
type CountedConn struct {
	net.Conn
	Writes atomic.Int32
}

func (c *CountedConn) Write(p []byte) (int, error) {
	c.Writes.Add(1)
	return c.Conn.Write(p)
}
