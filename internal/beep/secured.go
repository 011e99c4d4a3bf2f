package beep

import (
	"cmp"
	"crypto/tls"
	"io"
	"net"
	"sync"
	"time"
)

// A secured is a connection inside TLS. What crypto/tls writes in two steps leaves in one packet:
// the end of the handshake with the greeting, and the consent to a release with close_notify.
type secured struct {
	*tls.Conn
	records records
}

// shakeHands reads from r, which ends in raw itself. Its last flight waits for the first send.
func shakeHands(raw net.Conn, r io.Reader, up *upgrade) (*secured, error) {
	c := &secured{records: records{Conn: raw, r: r, handshaking: true, holding: true}}
	side := tls.Server
	if up.client {
		side = tls.Client
	}
	c.Conn = side(&c.records, up.config)
	err := c.Handshake()
	if c.records.handshaking = false; err != nil {
		_ = c.records.flush() // the alert
	}
	return c, err
}

// send writes p, and after the last one ends TLS.
func (c *secured) send(p []byte, last bool) error {
	if last {
		c.records.hold()
	}
	_, err := c.Write(p)
	if last && err == nil {
		err = c.CloseWrite()
	}
	return cmp.Or(err, c.records.flush())
}

// records is the connection as crypto/tls sees it.
type records struct {
	net.Conn
	r           io.Reader
	handshaking bool // for the reading goroutine alone

	mu      sync.Mutex
	holding bool
	held    []byte
}

func (r *records) Read(p []byte) (int, error) {
	if r.handshaking { // the peer may be waiting for what is held
		if err := r.flush(); err != nil {
			return 0, err
		}
		r.hold()
	}
	return r.r.Read(p)
}

func (r *records) Write(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.holding {
		r.held = append(r.held, p...)
		return len(p), nil
	}
	return r.Conn.Write(p)
}

// hold keeps back what is written until flush.
func (r *records) hold() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.holding = true
}

func (r *records) flush() (err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.held) > 0 {
		_, err = r.Conn.Write(r.held)
	}
	r.holding, r.held = false, nil
	return err
}

// SetWriteDeadline ignores the deadlines that crypto/tls sets around close_notify, which is held then.
func (*records) SetWriteDeadline(time.Time) error { return nil }
