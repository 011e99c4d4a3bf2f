package enforce

import "github.com/amqp-gw/amqp-gw/internal/amqp"

// The client counts every transfer and delivery that it sends, and the broker only those that were not
// dropped. Each peer's flows are shifted by the difference. The broker will not make up for credit and
// window that it never saw used, so the gateway repeats the broker's last flow with the new shift.

// A window is the part of a flow that concerns the session (part 2.5.6).
type window struct {
	nextIncomingID, incoming uint32 // as last stated; their sum bounds the other peer's transfers
	nextOutgoingID, outgoing uint32
}

func (w *window) begin(b amqp.Begin, other *window) {
	w.incoming, w.nextOutgoingID, w.outgoing = b.IncomingWindow, b.NextOutgoingID, b.OutgoingWindow
	other.nextIncomingID = b.NextOutgoingID
}

func (w *window) update(f amqp.Flow) {
	*w = window{f.NextIncomingID.Or(w.nextIncomingID), f.IncomingWindow, f.NextOutgoingID, f.OutgoingWindow}
}

func (w *window) flow() amqp.Flow {
	return amqp.Flow{
		NextIncomingID: amqp.Some(w.nextIncomingID), IncomingWindow: w.incoming,
		NextOutgoingID: w.nextOutgoingID, OutgoingWindow: w.outgoing,
	}
}

// credit is the flow state of a link on which the client sends (part 2.6.7).
type credit struct {
	sent    uint32 // the client's delivery-count
	dropped uint32 // deliveries that the broker has not counted

	count, left uint32 // the delivery-count and link-credit that the broker last stated
	granted     bool   // it has stated them
	drain       bool
	owed        bool // the client has used credit or window that the broker does not know of
}

// withoutLink returns a flow without its link's fields. The peer still needs the session's windows.
func withoutLink(flow amqp.Flow) amqp.Flow {
	return amqp.Flow{
		NextIncomingID: flow.NextIncomingID, IncomingWindow: flow.IncomingWindow,
		NextOutgoingID: flow.NextOutgoingID, OutgoingWindow: flow.OutgoingWindow,
	}
}

func flowLink(links *smallMap[uint32, *link], flow amqp.Flow) *link {
	if !flow.Handle.Set {
		return nil
	}
	return links.get(flow.Handle.Value)
}

func (e *Enforcer) clientFlow(channel uint16, performative amqp.Value) (pass bool, err error) {
	flow, err := amqp.DecodeFlow(performative)
	if err != nil {
		return false, err
	}
	s := e.byClient.get(channel)
	if s == nil {
		return true, e.judgeAcquisition(nil, flow.Properties)
	}
	l := flowLink(&s.byClient, flow)
	if err := e.judgeAcquisition(l, flow.Properties); err != nil {
		return false, err
	}
	s.clientWindow.update(flow)
	if l != nil {
		l.credit.sent = flow.DeliveryCount.Or(l.credit.sent)
	}
	switch {
	case l != nil && l.refusal != nil || l.closeReason() != nil:
		flow, l.echoed = withoutLink(flow), l.detachSent && !l.hidden
	case !s.renumbered:
		return true, nil
	case l != nil:
		flow.DeliveryCount.Value -= l.credit.dropped
	}
	flow.NextOutgoingID -= s.dropped
	return false, e.sendToBroker(s, flow.Encode(), nil)
}

func (e *Enforcer) brokerFlow(s *session, performative amqp.Value) (pass bool, err error) {
	flow, err := amqp.DecodeFlow(performative)
	if err != nil {
		return false, err
	}
	s.brokerWindow.update(flow)
	l := flowLink(&s.byBroker, flow)
	if l != nil && flow.LinkCredit.Set {
		c := &l.credit
		c.count, c.left, c.granted, c.drain = flow.DeliveryCount.Or(c.count), flow.LinkCredit.Value, true, flow.Drain
	}
	switch {
	case l != nil && l.detachSent:
		flow = withoutLink(flow)
	case !s.renumbered:
		return true, nil
	case l != nil && l.credit.dropped != 0:
		flow.DeliveryCount = amqp.Some(flow.DeliveryCount.Or(l.credit.count) + l.credit.dropped)
	}
	flow.NextIncomingID = s.flowToClient().NextIncomingID
	return false, e.sendToClient(s, flow.Encode())
}

// flowToClient returns the broker's windows in the client's numbers.
func (s *session) flowToClient() amqp.Flow {
	flow := s.brokerWindow.flow()
	flow.NextIncomingID.Value += s.dropped
	return flow
}

// returnCredit gives the client back what it spent on a link's dropped frames.
func (e *Enforcer) returnCredit(s *session, l *link) error {
	c := &l.credit
	if !c.owed {
		return nil
	}
	c.owed = false
	flow := s.flowToClient()
	if c.granted && l.client == active && l.broker == active && !l.detachSent {
		flow.Handle, flow.Drain = amqp.Some(l.brokerHandle), c.drain
		flow.DeliveryCount, flow.LinkCredit = amqp.Some(c.count+c.dropped), amqp.Some(c.left)
	}
	return e.sendToClient(s, flow.Encode())
}

// lastFlow returns the flow that goes before the gateway's detach. rhea sends a session's messages in
// order, so one that waited for credit on a closed link would block all the others. The credit
// here is twice what rhea can queue. sendRejections says what the echo is for.
func (s *session) lastFlow(l *link) amqp.Flow {
	const enough = 4096
	flow := s.flowToClient()
	flow.Handle, flow.Echo = amqp.Some(l.brokerHandle), true
	flow.DeliveryCount, flow.LinkCredit = amqp.Some(l.credit.sent), amqp.Some[uint32](enough)
	return flow
}

// flowAfterAbort tells the broker the delivery-count with the aborted delivery in it, and asks for its
// credit. Artemis counts that delivery, but Broker-J does not, and would leave the client one credit short.
func (s *session) flowAfterAbort(l *link) amqp.Flow {
	c := &l.credit
	count := c.sent - c.dropped
	if l.delivery.open {
		count++
	}
	flow := s.clientWindow.flow()
	flow.NextOutgoingID -= s.dropped
	flow.Handle, flow.Echo = amqp.Some(l.clientHandle), true
	flow.DeliveryCount, flow.LinkCredit = amqp.Some(count), amqp.Some(uint32(max(0, ahead(c.count+c.left, count))))
	return flow
}
