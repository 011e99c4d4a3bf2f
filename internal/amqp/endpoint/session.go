package endpoint

import (
	"fmt"
	"math"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

// Credit and the limits on bytes hold a client back, so our windows need not.
const (
	incomingWindow = 2048
	outgoingWindow = math.MaxInt32
)

// session uses the client's numbers for its own channel and handles.
type session struct {
	conn      *conn
	channel   uint16
	handleMax uint32
	links     map[uint32]*link
	ended     bool // we have sent end, and discard all but the client's

	nextIncomingID uint32
	sinceFlow      uint32 // transfers received since we last announced our window
	nextOutgoingID uint32
	remoteWindow   uint32

	nextDeliveryID uint32
	sending        *outgoing // one delivery at a time, so that their frames never interleave
	unsettled      map[uint32]*outgoing
}

func (c *conn) onBegin(channel uint16, begin amqp.Begin) {
	if begin.RemoteChannel.Set {
		c.fail(amqp.NewError(amqp.IllegalState, "begin answers a session that the server never began"))
		return
	}
	s := &session{
		conn:           c,
		channel:        channel,
		handleMax:      min(begin.HandleMax.Or(math.MaxUint32), maxLinks-1),
		links:          map[uint32]*link{},
		nextIncomingID: begin.NextOutgoingID,
		remoteWindow:   begin.IncomingWindow,
		unsettled:      map[uint32]*outgoing{},
	}
	c.sessions[channel] = s
	s.send(amqp.Begin{
		RemoteChannel:  amqp.Some(channel),
		IncomingWindow: incomingWindow,
		OutgoingWindow: outgoingWindow,
		HandleMax:      amqp.Some(s.handleMax),
	}.Encode())
}

func (s *session) dispatch(code amqp.Code, performative amqp.Value, payload []byte) error {
	switch {
	case code == amqp.CodeEnd:
		return handle(performative, amqp.DecodeEnd, s.onEnd)
	case s.ended:
		return nil
	case code == amqp.CodeAttach:
		return handle(performative, amqp.DecodeAttach, s.onAttach)
	case code == amqp.CodeFlow:
		return handle(performative, amqp.DecodeFlow, s.onFlow)
	case code == amqp.CodeTransfer:
		return handle(performative, amqp.DecodeTransfer, func(t amqp.Transfer) { s.onTransfer(t, payload) })
	case code == amqp.CodeDisposition:
		return handle(performative, amqp.DecodeDisposition, s.onDisposition)
	default:
		return handle(performative, amqp.DecodeDetach, s.onDetach)
	}
}

func (s *session) send(performative amqp.Value) {
	if !s.ended {
		s.conn.send(s.channel, performative, nil)
	}
}

// sendFlow adds the session's state to a flow and sends it.
func (s *session) sendFlow(flow amqp.Flow) {
	flow.NextIncomingID, flow.IncomingWindow = amqp.Some(s.nextIncomingID), incomingWindow
	flow.NextOutgoingID, flow.OutgoingWindow = s.nextOutgoingID, outgoingWindow
	s.sinceFlow = 0
	s.send(flow.Encode())
}

func (s *session) onFlow(flow amqp.Flow) {
	s.nextIncomingID = flow.NextOutgoingID
	s.remoteWindow = remaining(flow.IncomingWindow, flow.NextIncomingID.Or(0), s.nextOutgoingID)
	signal(s.conn.wake)
	if !flow.Handle.Set {
		if flow.Echo {
			s.sendFlow(amqp.Flow{})
		}
	} else if l := s.attached(flow.Handle.Value); l != nil {
		l.onFlow(flow)
	}
}

func (s *session) onTransfer(transfer amqp.Transfer, payload []byte) {
	s.nextIncomingID++
	if s.sinceFlow++; s.sinceFlow >= incomingWindow/2 {
		s.sendFlow(amqp.Flow{})
	}
	if l := s.attached(transfer.Handle); l != nil {
		if err := l.onTransfer(transfer, payload); err != nil {
			l.detach(true, err)
		}
	}
}

func (s *session) onDetach(detach amqp.Detach) {
	if l := s.attached(detach.Handle); l != nil {
		l.detach(detach.Closed, nil)
	}
	if l := s.links[detach.Handle]; l != nil {
		l.remove()
	}
}

// attached returns the link that a frame is for, if it is to be acted on. Frames that crossed
// our detach on the way are not, and an unknown handle ends the session.
func (s *session) attached(handle uint32) *link {
	l := s.links[handle]
	if l == nil {
		s.end(amqp.NewError(amqp.UnattachedHandle, fmt.Sprintf("no link has handle %d", handle)))
	}
	if l == nil || l.detached {
		return nil
	}
	return l
}

func (s *session) onEnd(amqp.End) {
	s.end(nil)
	delete(s.conn.sessions, s.channel)
}

func (s *session) end(err *amqp.Error) {
	s.send(amqp.End{Error: err}.Encode())
	s.ended = true
	s.removeLinks()
}

func (s *session) removeLinks() {
	// All stop first: a link still going would take the messages that another puts back.
	for _, l := range s.links {
		l.stop()
	}
	for _, l := range s.links {
		l.remove()
	}
}
