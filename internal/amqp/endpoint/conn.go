package endpoint

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"os"
	"sync"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

// conn is served by two goroutines: one reads frames and calls the handler, the other writes.
type conn struct {
	Config
	socket     net.Conn
	frameSize  uint32 // the largest that we send
	channelMax uint16
	wake       chan struct{} // tells the writer to look for work
	closed     chan struct{} // is closed when closing is set

	mu        sync.Mutex // guards what follows, and all sessions and links
	out       []byte
	closing   bool        // our close frame is the last in out
	leaving   bool        // the client has stopped sending; see leave
	deaf      bool        // it takes no more messages
	giveUp    *time.Timer // while it is leaving, closes after settleTimeout
	reason    error
	handling  int // deliveries that the handler has yet to settle
	sessions  map[uint16]*session
	links     int
	heldBytes int
}

// Serve runs a connection whose protocol headers have been exchanged and whose open frame has
// been read. It answers the open, and closes socket before it returns.
//
// When ctx ends, messages that the client has credit for are sent, and then a close. Its error
// is the context's cause if that is an *amqp.Error, and otherwise amqp:connection:forced.
//
// When the client closes or hangs up, the close waits until the handler has settled what it was
// given. A client that has only hung up also gets the messages that it has credit for.
//
// The result is nil if the client closed without an error, and else says why the connection ended.
func Serve(ctx context.Context, socket net.Conn, open amqp.Open, config Config) error {
	c := &conn{
		Config:     config.withDefaults(),
		socket:     socket,
		frameSize:  min(max(open.MaxFrameSize.Or(math.MaxUint32), amqp.MinMaxFrameSize), maxFrameSize),
		channelMax: min(open.ChannelMax.Or(math.MaxUint16), maxSessions-1),
		wake:       make(chan struct{}, 1),
		closed:     make(chan struct{}),
		sessions:   map[uint16]*session{},
	}
	heartbeat := c.open(open)
	var writer sync.WaitGroup
	defer socket.Close()
	defer writer.Wait()
	writer.Go(func() { c.write(ctx, heartbeat) })
	c.read()
	// Closing with unread input would send a reset, which can overtake our close frame.
	_, _ = io.Copy(io.Discard, socket)
	return c.reason
}

// open returns how often the client needs a frame, or 0.
func (c *conn) open(theirs amqp.Open) (heartbeat time.Duration) {
	ours := amqp.Open{
		ContainerID:  c.Product,
		MaxFrameSize: amqp.Some[uint32](maxFrameSize),
		ChannelMax:   amqp.Some(c.channelMax),
		IdleTimeOut:  amqp.Some(uint32(c.IdleTimeout.Milliseconds() / 2)), // half, as part 2.4.5 advises
		Properties:   amqp.Map(amqp.Symbol("product"), amqp.Text(c.Product)),
	}
	if c.AnonymousRelay {
		ours.OfferedCapabilities = []string{"ANONYMOUS-RELAY"}
	}
	c.send(0, ours.Encode(), nil)
	idle := time.Duration(theirs.IdleTimeOut.Value) * time.Millisecond
	switch {
	case theirs.MaxFrameSize.Or(math.MaxUint32) < amqp.MinMaxFrameSize:
		c.fail(amqp.NewError(amqp.InvalidField, fmt.Sprintf("max-frame-size must be at least %d", amqp.MinMaxFrameSize)))
	case idle > 0 && idle < minIdleTimeout:
		c.fail(amqp.NewError(amqp.InvalidField, fmt.Sprintf("idle-time-out must be at least %v", minIdleTimeout)))
	}
	return idle / 2
}

func (c *conn) read() {
	defer c.shutDown()
	in := bufio.NewReader(c.socket)
	for c.awaitFrame() {
		c.receive(amqp.ReadFrame(in, amqp.FrameAMQP, maxFrameSize))
	}
	c.awaitClosing(in)
}

// awaitClosing keeps the links of a leaving client, and reads on to notice a reset.
func (c *conn) awaitClosing(in io.Reader) {
	select {
	case <-c.closed:
		return
	default:
	}
	if _, err := io.Copy(io.Discard, in); err != nil && !isHangUp(err) {
		c.closeLeaving()
	}
	<-c.closed
}

func (c *conn) closeLeaving() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.close(nil, c.reason)
}

func isHangUp(err error) bool { return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) }

func (c *conn) awaitFrame() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closing || c.leaving {
		return false
	}
	c.setDeadline(c.IdleTimeout)
	return true
}

func (c *conn) setDeadline(d time.Duration) {
	_ = c.socket.SetDeadline(time.Now().Add(d)) // fails only on a closed socket, as the next read will
}

func (c *conn) receive(frame amqp.Frame, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.closing:
	case errors.Is(err, os.ErrDeadlineExceeded):
		c.fail(amqp.NewError(amqp.ResourceLimitExceeded, fmt.Sprintf("no frame came for %v", c.IdleTimeout)))
	case errors.Is(err, amqp.ErrFrameTooLarge), errors.Is(err, amqp.ErrMalformedFrame):
		c.fail(amqp.NewError(amqp.FramingError, err.Error()))
	case isHangUp(err):
		c.leave(fmt.Errorf("the client left without a close frame: %w", err))
	case err != nil:
		c.close(nil, fmt.Errorf("the client left without a close frame: %w", err))
	case len(c.out) > maxUnreadBytes:
		c.fail(amqp.NewError(amqp.ResourceLimitExceeded, "the client sends frames and does not read the answers"))
	case frame.Channel > c.channelMax:
		c.fail(amqp.NewError(amqp.FramingError, fmt.Sprintf("channel %d is above channel-max, %d", frame.Channel, c.channelMax)))
	case len(frame.Body()) > 0:
		if err := c.dispatch(frame); err != nil {
			c.fail(amqp.NewError(amqp.DecodeError, err.Error()))
		}
	}
}

// dispatch returns only errors of decoding. All others are dealt with where they are found.
func (c *conn) dispatch(frame amqp.Frame) error {
	code, performative, payload, err := amqp.CutPerformative(frame.Body())
	s := c.sessions[frame.Channel]
	switch {
	case err != nil:
		return err
	case code < amqp.CodeOpen || code > amqp.CodeClose:
		return fmt.Errorf("%v is not a performative", code)
	case code == amqp.CodeClose:
		return handle(performative, amqp.DecodeClose, c.onClose)
	case code == amqp.CodeBegin && s == nil:
		return handle(performative, amqp.DecodeBegin, func(b amqp.Begin) { c.onBegin(frame.Channel, b) })
	case code == amqp.CodeOpen || code == amqp.CodeBegin || s == nil:
		c.fail(amqp.NewError(amqp.IllegalState, fmt.Sprintf("%v is out of place on channel %d", code, frame.Channel)))
		return nil
	}
	return s.dispatch(code, performative, payload)
}

func handle[P amqp.Performative](v amqp.Value, decode func(amqp.Value) (P, error), act func(P)) error {
	performative, err := decode(v)
	if err == nil {
		act(performative)
	}
	return err
}

func (c *conn) onClose(theirs amqp.Close) {
	var reason error
	if theirs.Error != nil {
		reason = fmt.Errorf("the client closed with the error %.400q", theirs.Error.Error())
	}
	c.deaf = true
	c.leave(reason)
}

// leave ends the connection of a client that has stopped sending in good order. What it
// sent may still wait for the handler, and must not be dropped for having had to wait.
func (c *conn) leave(reason error) {
	if c.deaf && c.handling == 0 {
		c.close(nil, reason)
		return
	}
	c.leaving, c.reason = true, reason
	c.giveUp = time.AfterFunc(settleTimeout, c.closeLeaving)
	_ = c.socket.SetReadDeadline(time.Time{}) // as in setDeadline
	c.renewWriteDeadline()
	signal(c.wake)
}

func (c *conn) renewWriteDeadline() {
	if c.leaving && !c.closing {
		_ = c.socket.SetWriteDeadline(time.Now().Add(leavingTimeout)) // as in setDeadline
	}
}

// unlocked runs the handler's code, which may settle a delivery. Only the reader adds or
// removes sessions and links, so it finds them as it left them.
func (c *conn) unlocked(call func()) {
	c.mu.Unlock()
	defer c.mu.Lock()
	call()
}

func (c *conn) send(channel uint16, performative amqp.Value, payload []byte) {
	if c.closing {
		return
	}
	if size := amqp.FrameHeaderSize + len(performative); size > int(c.frameSize) {
		c.fail(amqp.NewError(amqp.FrameSizeTooSmall, fmt.Sprintf("a frame needs %d bytes, and the limit is %d", size, c.frameSize)))
		return
	}
	c.out = amqp.AppendFrame(c.out, amqp.FrameAMQP, channel, performative, payload)
	signal(c.wake)
}

func signal(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

func (c *conn) fail(err *amqp.Error) { c.close(err, err) }

func (c *conn) close(told *amqp.Error, reason error) {
	c.send(0, amqp.Close{Error: told}.Encode(), nil)
	if !c.closing {
		c.closing, c.reason = true, reason
		c.setDeadline(closeTimeout)
		close(c.closed)
	}
}

func (c *conn) shutDown() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.fail(amqp.NewError(amqp.InternalError, "the server failed")) // has an effect only if the handler panicked
	if c.leaving {
		c.giveUp.Stop()
	}
	for _, s := range c.sessions {
		s.removeLinks()
	}
}
