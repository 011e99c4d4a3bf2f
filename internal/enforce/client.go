package enforce

import (
	"fmt"
	"math"
	"slices"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/policy"
)

// clientFrame acts on the start of a frame from the client.
//
// Only an attach or a transfer can reach an address, so those must fit what the gateway
// knows. Other frames for an unknown channel or handle pass, for the broker to answer.
func (e *Enforcer) clientFrame(f frame) error {
	if f.Size == f.BodyOffset { // a heartbeat
		e.out.add(f.plainHeader())
		return nil
	}
	code, err := f.code()
	if err != nil {
		return err
	}
	if e.followed {
		if done, err := e.followClient(code, f); done || err != nil {
			return err
		}
	}
	if code == amqp.CodeTransfer {
		return e.clientTransfer(f)
	}
	performative, err := f.performative()
	if err != nil {
		return err
	}
	pass := true
	switch code {
	case amqp.CodeBegin:
		err = e.clientBegin(f.Channel, performative)
	case amqp.CodeAttach:
		pass, err = e.clientAttach(f.Channel, performative)
	case amqp.CodeFlow:
		pass, err = e.clientFlow(f.Channel, performative)
	case amqp.CodeDisposition:
		pass, err = e.clientDisposition(f.Channel, performative)
	case amqp.CodeDetach:
		pass, err = e.clientDetach(f.Channel, performative)
	case amqp.CodeEnd:
		e.clientEnd(f.Channel)
	case amqp.CodeClose:
		e.client.stopped = true
	default:
		err = violation(amqp.IllegalState, fmt.Sprintf("%v is not allowed on an open connection", code))
	}
	if pass && err == nil {
		e.out.add(f.plainHeader())
		e.out.add(f.body())
	}
	return err
}

func (e *Enforcer) clientBegin(channel uint16, performative amqp.Value) error {
	begin, err := amqp.DecodeBegin(performative)
	if err != nil {
		return err
	}
	if e.byClient.get(channel) != nil {
		return violation(amqp.IllegalState, fmt.Sprintf("channel %d already has a session", channel))
	}
	var s *session
	if remote := begin.RemoteChannel; remote.Set {
		if s = e.byBroker.get(remote.Value); s == nil || s.client != notStarted {
			return violation(amqp.IllegalState, fmt.Sprintf("a begin names remote-channel %d, where no session is waiting for an answer", remote.Value))
		}
	} else {
		if s, err = e.newSession(); err != nil {
			return err
		}
		e.unanswered = append(e.unanswered, s)
	}
	s.client, s.clientChannel, s.handleMax = active, channel, begin.HandleMax.Or(math.MaxUint32)
	s.clientWindow.begin(begin, &s.brokerWindow)
	e.byClient.set(channel, s)
	return nil
}

func (e *Enforcer) clientEnd(channel uint16) {
	s := e.byClient.get(channel)
	if s == nil {
		return
	}
	e.byClient.remove(channel)
	s.client = ended
	e.removeAllDynamic(s.byClient.all())
	e.forgetSession(s)
}

func (e *Enforcer) clientSession(channel uint16) (*session, error) {
	if s := e.byClient.get(channel); s != nil {
		return s, nil
	}
	return nil, violation(amqp.IllegalState, fmt.Sprintf("channel %d has no session", channel))
}

func (e *Enforcer) clientAttach(channel uint16, performative amqp.Value) (pass bool, err error) {
	attach, err := amqp.DecodeAttach(performative)
	if err != nil {
		return false, err
	}
	s, err := e.clientSession(channel)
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
	asked, err := e.readRequest(attach, direction)
	if err == nil {
		err = checkEncoding(performative)
	}
	if err != nil {
		return false, fmt.Errorf("attach: %w", err)
	}
	if err := e.judgeUnsettled(attach.Unsettled); err != nil {
		return false, err
	}
	asked.Own = e.ownsAddress(asked.Address)

	l := takeLink(&s.offered, attach.Name, direction)
	if l == nil {
		l = &link{name: attach.Name, direction: direction}
	}
	e.follow(s, l, attach, &asked)
	if err := e.reuseName(s.byName.get(l.key()), l, asked); err != nil {
		return false, err
	}
	l.client, l.clientHandle = active, attach.Handle
	l.credit.sent, l.credit.count = attach.InitialDeliveryCount.Value, attach.InitialDeliveryCount.Value
	l.noRejections = asked.Coordinator && excludesRejected(attach.Source)
	s.closed = slices.DeleteFunc(s.closed, func(old *link) bool { return old.clientHandle == attach.Handle })
	l.recordRequest(asked)
	s.byClient.set(attach.Handle, l)
	const entryCost = 64
	cost := recordCost + len(performative) + entryCost*(len(asked.Properties)+len(asked.Capabilities)+len(asked.LinkCapabilities))
	if asked.Coordinator {
		cost, e.hasCoordinator = cost+maxControl, true
	}
	if err := e.chargeLink(s, l, cost); err != nil {
		return false, err
	}

	denial := e.judgeLink(l)
	switch {
	case denial == nil:
		s.byName.set(l.key(), l)
		if l.broker == notStarted {
			s.unanswered = append(s.unanswered, l)
		} else {
			e.rules.Attach(&l.tally, l.termini...)
		}
		return true, nil
	case l.broker != notStarted: // the broker began this link, so it cannot be hidden
		return false, e.denyConnection(denial)
	}
	l.refusal, l.hidden, l.broker = denial.reason(), true, ended
	if err := e.report(denial); err != nil {
		return false, err
	}
	e.keepAlive()
	return false, e.queueReply(s, l)
}

// keepAlive sends the broker a heartbeat in place of a dropped frame. A client
// that keeps retrying sends none itself, so the broker would hear nothing.
func (e *Enforcer) keepAlive() {
	if e.brokerIdle > 0 {
		e.out.addFrame(0, nil, nil)
	}
}

// reuseName lets l reuse the name of an earlier link, if there is one, unless the two could be confused.
//
// Proton-J, beneath Artemis and ActiveMQ, keeps one link for a name: messages sent on one handle
// would go to the other's target, and frames judged apart would join into one message.
// With any broker, the answer to an ordinary link could pass for that to a dynamic one.
func (e *Enforcer) reuseName(earlier, l *link, asked policy.Link) error {
	if earlier == nil {
		return nil
	}
	merges := l.direction == policy.Send && !e.linksByHandle
	if merges && earlier.client == active || sharesNullSource(earlier, l) ||
		earlier.broker == notStarted && (merges || earlier.termini[0].Dynamic != asked.Dynamic) {
		denial := &Denial{Kind: kindOf(l.direction), Address: clip(asked.Address),
			Reason: fmt.Sprintf("the link name %.64q is in use; give each link a name of its own", l.name)}
		if merges && e.checksUserID() || e.rules.Refuses(denial) {
			return violation(amqp.IllegalState, denial.Reason)
		}
		e.confused = denial
	}
	if l.abandoned = earlier.abandoned; merges && earlier.unfinished {
		l.abandoned = amqp.Some(earlier.delivery.brokerID)
	}
	return nil
}

// recordRequest records what the client's attach says of the broker's end. A client that
// answers the broker's attach need not repeat the address.
func (l *link) recordRequest(asked policy.Link) {
	if len(l.termini) == 0 {
		l.termini = []policy.Link{asked}
		return
	}
	reported := &l.termini[0]
	reported.Properties, reported.LinkCapabilities = asked.Properties, asked.LinkCapabilities
	reported.Durable, reported.Capabilities = reported.Durable || asked.Durable, append(reported.Capabilities, asked.Capabilities...)
	if asked.Dynamic || asked.Coordinator || !asked.NoAddress && asked.Address != reported.Address {
		l.termini = append(l.termini, asked)
	}
}

func (e *Enforcer) clientDetach(channel uint16, performative amqp.Value) (pass bool, err error) {
	detach, err := amqp.DecodeDetach(performative)
	s := e.byClient.get(channel)
	if err != nil || s == nil {
		return true, err
	}
	l := s.byClient.get(detach.Handle)
	if l == nil {
		return true, nil
	}
	s.byClient.remove(detach.Handle)
	l.client = ended
	e.removeDynamic(l)
	e.forgetLink(s, l)
	if l.refusal != nil && l.direction == policy.Send {
		s.closed = append(s.closed[max(0, len(s.closed)+1-maxClosed):], l)
	}
	if len(l.rejections) > 0 {
		err = e.queueReply(s, l)
	}
	return !l.hidden && l.closeReason() == nil, err
}

// maxClosed bounds session.closed.
const maxClosed = 8

// sender returns the link that a transfer names, or nil. rhea answers a detach at once,
// and then still sends what it had queued for the link.
func (s *session) sender(handle uint32) *link {
	l := s.byClient.get(handle)
	if l == nil {
		if i := slices.IndexFunc(s.closed, func(l *link) bool { return l.clientHandle == handle }); i >= 0 {
			return s.closed[i]
		}
	} else if l.direction == policy.Send {
		return l
	}
	return nil
}
