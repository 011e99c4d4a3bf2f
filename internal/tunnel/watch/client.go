package watch

import (
	"fmt"
	"math"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/policy"
)

// clientFrame acts on the start of a frame from the client.
//
// Only an attach or a transfer can reach an address, so those must fit what the gateway
// knows. Other frames for an unknown channel or handle pass, for the broker to answer.
func (w *Watcher) clientFrame(f frame) error {
	if f.Size == f.BodyOffset { // a heartbeat
		w.out.add(f.plainHeader())
		return nil
	}
	code, err := f.code()
	if err != nil {
		return err
	}
	if code == amqp.CodeTransfer {
		return w.clientTransfer(f)
	}
	performative, err := f.performative()
	if err != nil {
		return err
	}
	pass := true
	switch code {
	case amqp.CodeBegin:
		err = w.clientBegin(f.Channel, performative)
	case amqp.CodeAttach:
		pass, err = w.clientAttach(f.Channel, performative)
	case amqp.CodeFlow:
		pass, err = w.clientFlow(f.Channel, performative)
	case amqp.CodeDisposition:
		err = w.clientDisposition(performative)
	case amqp.CodeDetach:
		pass, err = w.clientDetach(f.Channel, performative)
	case amqp.CodeEnd:
		w.clientEnd(f.Channel)
	case amqp.CodeClose:
		w.client.stopped = true
	default:
		err = violation(amqp.IllegalState, "%v is not allowed on an open connection", code)
	}
	if pass && err == nil {
		w.out.add(f.plainHeader())
		w.out.add(f.body())
	}
	return err
}

func (w *Watcher) clientBegin(channel uint16, performative amqp.Value) error {
	begin, err := amqp.DecodeBegin(performative)
	if err != nil {
		return err
	}
	if w.byClient[channel] != nil {
		return violation(amqp.IllegalState, "channel %d already has a session", channel)
	}
	var s *session
	if remote := begin.RemoteChannel; remote.Set {
		if s = w.byBroker[remote.Value]; s == nil || s.client != awaited {
			return violation(amqp.IllegalState, "begin answers channel %d, where no session awaits that", remote.Value)
		}
	} else {
		if s, err = w.newSession(); err != nil {
			return err
		}
		w.unanswered = append(w.unanswered, s)
	}
	s.client, s.clientChannel, s.handleMax = active, channel, begin.HandleMax.Or(math.MaxUint32)
	w.byClient[channel] = s
	return nil
}

func (w *Watcher) clientEnd(channel uint16) {
	s := w.byClient[channel]
	if s == nil {
		return
	}
	delete(w.byClient, channel)
	s.client = over
	w.disownAll(s.byClient)
	w.forgetSession(s)
}

func (w *Watcher) clientSession(channel uint16) (*session, error) {
	if s := w.byClient[channel]; s != nil {
		return s, nil
	}
	return nil, violation(amqp.IllegalState, "channel %d has no session", channel)
}

func (w *Watcher) clientAttach(channel uint16, performative amqp.Value) (pass bool, err error) {
	attach, err := amqp.DecodeAttach(performative)
	if err != nil {
		return false, err
	}
	s, err := w.clientSession(channel)
	if err != nil {
		return false, err
	}
	if s.byClient[attach.Handle] != nil {
		return false, violation(amqp.HandleInUse, "handle %d is in use", attach.Handle)
	}
	direction := policy.Send
	if attach.Role == amqp.Receiver {
		direction = policy.Receive
	}
	asked, err := readRequest(attach, direction)
	if err != nil {
		return false, fmt.Errorf("attach: %w", err)
	}
	if err := w.judgeUnsettled(attach.Unsettled); err != nil {
		return false, err
	}
	asked.Own = w.dynamic[asked.Address] > 0

	l := takeLink(&s.offered, attach.Name, direction)
	if l == nil {
		if s.confusable(attach.Name, asked) {
			return false, violation(amqp.IllegalState, "the link name %.64q is in use", attach.Name)
		}
		l = &link{name: attach.Name, direction: direction}
	}
	l.client = active
	l.ask(asked)
	s.byClient[attach.Handle] = l
	const entryCost = 64
	cost := recordCost + len(performative) + entryCost*(len(asked.Properties)+len(asked.Capabilities))
	if err := w.chargeLink(s, l, cost); err != nil {
		return false, err
	}

	denial := w.judgeLink(l)
	switch {
	case denial == nil && l.broker == awaited:
		s.unanswered = append(s.unanswered, l)
		return true, nil
	case denial == nil:
		return true, nil
	case l.broker != awaited: // the broker began this link, so it cannot be hidden
		return false, w.denyConnection(denial)
	}
	l.refusal, l.hidden, l.broker = denial.reason(), true, over
	if err := w.report(denial); err != nil {
		return false, err
	}
	if w.heartbeats { // a client that keeps retrying sends none, believing that it is heard
		w.out.addFrame(0, nil, nil)
	}
	return false, w.owe(s, l)
}

// ask records what the client's attach says of the broker's end. A client that
// answers the broker's attach need not repeat the address.
func (l *link) ask(asked policy.Link) {
	if len(l.termini) == 0 {
		l.termini = []policy.Link{asked}
		return
	}
	told := &l.termini[0]
	told.Properties, told.Capabilities = asked.Properties, append(told.Capabilities, asked.Capabilities...)
	if asked.Dynamic || asked.Coordinator || !asked.NoAddress && asked.Address != told.Address {
		l.termini = append(l.termini, asked)
	}
}

func (w *Watcher) clientFlow(channel uint16, performative amqp.Value) (pass bool, err error) {
	flow, err := amqp.DecodeFlow(performative)
	if err != nil {
		return false, err
	}
	if err := w.judgeAcquisition(flow.Properties); err != nil {
		return false, err
	}
	s := w.byClient[channel]
	if s == nil {
		return true, nil
	}
	l := s.byClient[flow.Handle.Value]
	switch {
	case flow.Handle.Set && l != nil && l.refusal != nil:
		flow = sessionPart(flow)
	case s.uncredited == 0:
		return true, nil
	}
	flow.NextOutgoingID -= s.uncredited
	w.out.addFrame(channel, flow.Encode(), nil)
	return false, nil
}

// sessionPart is a flow without its link. The peer still needs the session's windows.
func sessionPart(flow amqp.Flow) amqp.Flow {
	return amqp.Flow{
		NextIncomingID: flow.NextIncomingID, IncomingWindow: flow.IncomingWindow,
		NextOutgoingID: flow.NextOutgoingID, OutgoingWindow: flow.OutgoingWindow,
	}
}

func (w *Watcher) clientDisposition(performative amqp.Value) error {
	disposition, err := amqp.DecodeDisposition(performative)
	if err != nil {
		return err
	}
	return w.judgeState(disposition.State)
}

func (w *Watcher) clientDetach(channel uint16, performative amqp.Value) (pass bool, err error) {
	detach, err := amqp.DecodeDetach(performative)
	s := w.byClient[channel]
	if err != nil || s == nil {
		return true, err
	}
	l := s.byClient[detach.Handle]
	if l == nil {
		return true, nil
	}
	delete(s.byClient, detach.Handle)
	l.client = over
	w.disown(l)
	w.forgetLink(s, l)
	return !l.hidden, nil
}
