package enforce

import (
	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/policy"
)

// Two kinds of link cannot be judged by their attach alone: those to RabbitMQ's management node
// (management.go), and those with a null source (null_source.go). The frames of a session that
// has had one come here first. Other sessions pay nothing for it.

// follow marks a link that the client begins, if it is of either kind.
func (e *Enforcer) follow(s *session, l *link, attach amqp.Attach, asked *policy.Link) {
	switch node := e.rules.Dialect.RequestNode(); {
	case l.broker != notStarted:
		return
	case node != "" && asked.Address == node:
		l.management = new(managementLink)
	case hasNullSource(attach):
		l.awaitsSource = true
	default:
		return
	}
	asked.Followed, s.followed, e.followed = true, true, true
}

// followClient reports whether it has dealt with a frame from the client.
func (e *Enforcer) followClient(code amqp.Code, f frame) (done bool, err error) {
	s := e.byClient.get(f.Channel)
	if s == nil || !s.followed || code == amqp.CodeClose || code == amqp.CodeBegin {
		return false, nil
	}
	if s.endReason != nil { // The broker has been sent its end.
		if code == amqp.CodeEnd {
			e.clientEnd(f.Channel)
		}
		e.transfer = transfer{}
		return true, nil
	}
	l, performative, payload, err := linkOf(code, f, &s.byClient)
	switch {
	case l == nil || l.refusal != nil:
		return false, err
	case l.awaitsSource:
		return false, e.denyEarlyUse(l, code)
	case l.management == nil:
		return false, nil
	case code == amqp.CodeTransfer && l.direction == policy.Send:
		return true, e.clientRequest(s, l, f, performative, payload)
	}
	return false, nil
}

// followBroker reports whether it has dealt with a frame from the broker.
func (e *Enforcer) followBroker(code amqp.Code, f frame) (done bool, err error) {
	s := e.byBroker.get(f.Channel)
	if s == nil || !s.followed {
		return false, nil
	}
	if code == amqp.CodeEnd && s.endReason != nil {
		return true, e.replace(code, f, s, amqp.End{Error: s.endReason}.Encode())
	}
	l, performative, payload, err := linkOf(code, f, &s.byBroker)
	switch {
	case l == nil || l.management == nil:
	case code == amqp.CodeTransfer:
		return e.brokerResponse(s, l, f, performative, payload)
	case code == amqp.CodeDetach && l.closeReason() != nil:
		return true, e.replace(code, f, s, amqp.Detach{Handle: l.brokerHandle, Closed: true, Error: l.closeReason()}.Encode())
	}
	return false, err
}

// replace takes note of a frame from the broker as usual, and sends the client another in its place.
func (e *Enforcer) replace(code amqp.Code, f frame, s *session, performative amqp.Value) error {
	if pass, err := e.brokerControl(code, f); !pass || err != nil {
		return err
	}
	return e.sendToClient(s, performative)
}

// linkOf returns the link that a flow, transfer or detach names, or nil.
func linkOf(code amqp.Code, f frame, links *smallMap[uint32, *link]) (_ *link, performative amqp.Value, payload []byte, err error) {
	if code != amqp.CodeFlow && code != amqp.CodeTransfer && code != amqp.CodeDetach {
		return nil, nil, nil, nil
	}
	if performative, payload, err = f.split(); err != nil {
		return nil, nil, nil, err
	}
	var handle amqp.Optional[uint32]
	if code == amqp.CodeFlow {
		var flow amqp.Flow
		flow, err = amqp.DecodeFlow(performative)
		handle = flow.Handle
	} else {
		fields := performative.Fields(code)
		handle = amqp.Some(amqp.Required(&fields, "handle", amqp.Value.Uint))
		err = fields.Err()
	}
	if err != nil || !handle.Set {
		return nil, nil, nil, err
	}
	return links.get(handle.Value), performative, payload, nil
}
