package acme

import (
	"net"

	"github.com/amqp-gw/amqp-gw/internal/guard"
)

// fairListener bounds a challenge port's connections without making anybody wait. When it is full,
// a new connection displaces the oldest of the source that holds most, so silent clients cannot keep the CA out.
type fairListener struct {
	net.Listener
	admission *guard.Admission
}

func newFairListener(socket net.Listener, limit int) fairListener {
	// Every connection stays a handshake, and the cap on those always makes room. The other cap is never reached.
	return fairListener{socket, guard.NewAdmission(limit+1, limit)}
}

func (l fairListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	peer, _ := conn.RemoteAddr().(*net.TCPAddr)
	ticket, err := l.admission.Enter(peer.AddrPort().Addr(), func() { conn.Close() })
	if err != nil {
		conn.Close()
		return nil, err
	}
	return admittedConn{conn, ticket}, nil
}

type admittedConn struct {
	net.Conn
	ticket *guard.Ticket
}

func (c admittedConn) Close() error {
	c.ticket.Leave()
	return c.Conn.Close()
}
