package enforce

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
		err = violation(amqp.IllegalState, fmt.Sprintf("%v is not allowed on an open connection", code))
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
	if w.byClient.get(channel) != nil {
		return violation(amqp.IllegalState, fmt.Sprintf("channel %d already has a session", channel))
	}
	var s *session
	if remote := begin.RemoteChannel; remote.Set {
		if s = w.byBroker.get(remote.Value); s == nil || s.client != awaited {
			return violation(amqp.IllegalState, fmt.Sprintf("begin answers channel %d, where no session awaits that", remote.Value))
		}
	} else {
		if s, err = w.newSession(); err != nil {
			return err
		}
		w.unanswered = append(w.unanswered, s)
	}
	s.client, s.clientChannel, s.handleMax = active, channel, begin.HandleMax.Or(math.MaxUint32)
	w.byClient.set(channel, s)
	return nil
}

func (w *Watcher) clientEnd(channel uint16) {
	s := w.byClient.get(channel)
	if s == nil {
		return
	}
	w.byClient.remove(channel)
	s.client = over
	w.disownAll(s.byClient.all())
	w.forgetSession(s)
}

func (w *Watcher) clientSession(channel uint16) (*session, error) {
	if s := w.byClient.get(channel); s != nil {
		return s, nil
	}
	return nil, violation(amqp.IllegalState, fmt.Sprintf("channel %d has no session", channel))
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
	if s.byClient.get(attach.Handle) != nil {
		return false, violation(amqp.HandleInUse, fmt.Sprintf("handle %d is in use", attach.Handle))
	}
	direction := policy.Send
	if attach.Role == amqp.Receiver {
		direction = policy.Receive
	}
	asked, err := w.readRequest(attach, direction)
	if err == nil {
		err = checkExtent(performative)
	}
	if err != nil {
		return false, fmt.Errorf("attach: %w", err)
	}
	if err := w.judgeUnsettled(attach.Unsettled); err != nil {
		return false, err
	}
	asked.Own = w.dynamic[asked.Address] > 0

	l := takeLink(&s.offered, attach.Name, direction)
	if l == nil {
		l = &link{name: attach.Name, direction: direction}
	}
	if err := w.succeed(s.byName.get(l.key()), l, asked); err != nil {
		return false, err
	}
	l.client = active
	l.ask(asked)
	s.byClient.set(attach.Handle, l)
	const entryCost = 64
	cost := recordCost + len(performative) + entryCost*(len(asked.Properties)+len(asked.Capabilities)+len(asked.LinkCapabilities))
	if err := w.chargeLink(s, l, cost); err != nil {
		return false, err
	}

	denial := w.judgeLink(l)
	switch {
	case denial == nil:
		s.byName.set(l.key(), l)
		if l.broker == awaited {
			s.unanswered = append(s.unanswered, l)
		}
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

// succeed lets l take the name of an earlier link, if there is one, unless the two could be confused.
//
// Proton-J, beneath Artemis and ActiveMQ, keeps one link for a name: messages sent on one handle
// would go to the other's target, and frames judged apart would join into one message.
// With any broker, the answer to an ordinary link could pass for that to a dynamic one.
func (w *Watcher) succeed(earlier, l *link, asked policy.Link) error {
	if earlier == nil {
		return nil
	}
	merges := l.direction == policy.Send && !w.rabbitMQ
	if merges && earlier.client == active ||
		earlier.broker == awaited && (merges || earlier.termini[0].Dynamic != asked.Dynamic) {
		return violation(amqp.IllegalState, fmt.Sprintf("the link name %.64q is in use; give each link a name of its own", l.name))
	}
	if l.abandoned = earlier.abandoned; merges && earlier.unfinished {
		l.abandoned = amqp.Some(earlier.delivery.id)
	}
	return nil
}

// ask records what the client's attach says of the broker's end. A client that
// answers the broker's attach need not repeat the address.
func (l *link) ask(asked policy.Link) {
	if len(l.termini) == 0 {
		l.termini = []policy.Link{asked}
		return
	}
	told := &l.termini[0]
	told.Properties, told.LinkCapabilities = asked.Properties, asked.LinkCapabilities
	told.Durable, told.Capabilities = told.Durable || asked.Durable, append(told.Capabilities, asked.Capabilities...)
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
	s := w.byClient.get(channel)
	if s == nil {
		return true, nil
	}
	l := s.byClient.get(flow.Handle.Value)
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
	s := w.byClient.get(channel)
	if err != nil || s == nil {
		return true, err
	}
	l := s.byClient.get(detach.Handle)
	if l == nil {
		return true, nil
	}
	s.byClient.remove(detach.Handle)
	l.client = over
	w.disown(l)
	w.forgetLink(s, l)
	return !l.hidden, nil
}
