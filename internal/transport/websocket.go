package transport

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"

	"github.com/coder/websocket"

	"github.com/amqp-gw/amqp-gw/header"
	"github.com/amqp-gw/amqp-gw/internal/refusal"
	"github.com/amqp-gw/amqp-gw/internal/stream"
)

const maxUpgradeRequest = 32 << 10

var subprotocols = []string{"amqp", "AMQPWSB10", "binary"}

// upgrade answers one HTTP request, for any path, and goes on inside the WebSocket.
func (c Conn) upgrade(origins []string) (Conn, error) {
	response := &upgradeResponse{conn: flushing{c.Stream}, header: http.Header{}}
	request, err := c.readUpgradeRequest()
	if err != nil {
		http.Error(response, "this port takes AMQP over WebSocket", http.StatusBadRequest)
		return c, err
	}
	if c.Origin = c.foreignOrigin(request); !OriginAllowed(c.Origin, origins) {
		http.Error(response, "this origin is not allowed", http.StatusForbidden)
		return c, &refusal.Error{Kind: refusal.Origin, Cause: c.originProblem(request)}
	}
	// The library's own origin check would let in any page whose name resolves to this host.
	conn, err := websocket.Accept(response, request, &websocket.AcceptOptions{Subprotocols: subprotocols, InsecureSkipVerify: true})
	if err != nil {
		if request.Header.Get("Upgrade") == "" {
			err = errors.New("the client sent an HTTP request that asks for no WebSocket; a proxy must pass on the Upgrade and Connection headers, and health checks go to ADMIN")
		}
		return c, &refusal.Error{Kind: refusal.Protocol, Cause: fmt.Errorf("%.300w", err)}
	}
	c.webSocket = webSocket{c.socket, websocket.NetConn(context.Background(), conn, websocket.MessageBinary)}
	c.Stream = stream.New(c.webSocket)
	return c, c.awaitFirstByte()
}

// webSocket keeps its deadlines on the socket beneath. The library's own do not reach its
// closing handshake, which waits without end for the rest of a frame that a peer has announced.
type webSocket struct {
	net.Conn
	messages io.ReadWriteCloser
}

func (w webSocket) Read(p []byte) (int, error)  { return w.messages.Read(p) }
func (w webSocket) Write(p []byte) (int, error) { return w.messages.Write(p) }

// NetConn lets [stream.Stream.Status] ask the socket beneath.
func (w webSocket) NetConn() net.Conn { return w.Conn }

func (w webSocket) Close() error {
	defer time.AfterFunc(LingerTime, func() { w.Conn.Close() }).Stop()
	return w.messages.Close()
}

// readUpgradeRequest leaves whatever follows the request in the stream.
func (c Conn) readUpgradeRequest() (*http.Request, error) {
	notUpgrade := func(what string) error {
		return &refusal.Error{Kind: refusal.Protocol, Cause: errors.New("expected a WebSocket upgrade, received " + what)}
	}
	if start, _ := c.Stream.Peek(header.Size); !bytes.HasPrefix(start, []byte("GET ")) {
		return nil, notUpgrade(header.Describe(start) + "; " + c.ForeignFix(start))
	}
	var head []byte
	for !bytes.HasSuffix(head, []byte("\n\r\n")) && !bytes.HasSuffix(head, []byte("\n\n")) {
		if len(head) == maxUpgradeRequest {
			return nil, notUpgrade("a request above 32 KiB")
		}
		var err error
		if head, err = c.Stream.Peek(len(head) + 1); err != nil {
			return nil, err
		}
	}
	request, err := http.ReadRequest(bufio.NewReader(bytes.NewReader(head)))
	if err != nil {
		return nil, notUpgrade("malformed HTTP") // the error would quote a line, perhaps a cookie
	}
	_, err = io.CopyN(io.Discard, c.Stream, int64(len(head)))
	return request, err
}

// upgradeResponse is as much of an HTTP server as one upgrade needs.
type upgradeResponse struct {
	conn   net.Conn
	header http.Header
}

func (r *upgradeResponse) Header() http.Header { return r.header }

func (r *upgradeResponse) Write(body []byte) (int, error) { return r.conn.Write(body) }

func (r *upgradeResponse) WriteHeader(status int) {
	if status != http.StatusSwitchingProtocols {
		r.header.Set("Connection", "close")
	}
	var head bytes.Buffer
	fmt.Fprintf(&head, "HTTP/1.1 %d %s\r\n", status, http.StatusText(status))
	_ = r.header.Write(&head)
	_, _ = r.conn.Write(append(head.Bytes(), "\r\n"...)) // a failure shows at the next read
}

func (r *upgradeResponse) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	return r.conn, bufio.NewReadWriter(bufio.NewReader(r.conn), bufio.NewWriter(r.conn)), nil
}

// flushing sends each write at once, for a layer that does its own buffering.
type flushing struct{ *stream.Stream }

func (f flushing) Write(p []byte) (int, error) {
	n, err := f.Stream.Write(p)
	if err == nil {
		err = f.Flush()
	}
	return n, err
}
