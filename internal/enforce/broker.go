package enforce

import (
	"errors"
	"fmt"
	"slices"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/policy"
)

// brokerFrame acts on the start of a frame from the broker. Of a transfer it reads only what the
// link's tally needs, unless the session is followed.
func (e *Enforcer) brokerFrame(f frame) error {
	pass := true
	if f.Size > f.BodyOffset {
		code, err := f.code()
		if err != nil {
			return err
		}
		if e.followed {
			if done, err := e.followBroker(code, f); done || err != nil {
				return err
			}
		}
		if code != amqp.CodeTransfer {
			if pass, err = e.brokerControl(code, f); err != nil {
				return err
			}
		} else if s := e.byBroker.get(f.Channel); s != nil {
			if err := e.brokerTransfer(s, f); err != nil {
				return err
			}
		}
	}
	if pass {
		e.out.add(f.raw)
	}
	return nil
}

// brokerTransfer counts a transfer. One that cannot be read passes uncounted, for the client to judge.
func (e *Enforcer) brokerTransfer(s *session, f frame) error {
	performative, payload, err := f.split()
	if errors.Is(err, errIncomplete) && e.broker.left > 0 {
		return err
	}
	s.brokerWindow.nextOutgoingID++
	if t, err := amqp.DecodeTransfer(performative); err == nil {
		if l := s.byBroker.get(t.Handle); l != nil {
			if l.tally.total.Bytes += int64(len(payload)) + int64(e.broker.left); !t.More && !t.Aborted {
				l.tally.total.Messages++
			}
		}
	}
	return nil
}

func (e *Enforcer) brokerPayload(p []byte) error {
	e.out.add(p)
	return nil
}

// brokerControl acts on any frame but a transfer, and reports whether it passes as it is.
func (e *Enforcer) brokerControl(code amqp.Code, f frame) (pass bool, err error) {
	performative, err := f.performative()
	if err != nil {
		return false, err
	}
	changed, err := e.withoutRedirect(code, performative)
	if err != nil {
		return false, err
	}
	if changed != nil {
		performative = changed
	}
	pass = true
	switch s := e.byBroker.get(f.Channel); {
	case code == amqp.CodeClose:
		e.broker.stopped = true
	case code == amqp.CodeBegin:
		err = e.brokerBegin(f.Channel, performative)
	case s == nil && code == amqp.CodeAttach:
		err = fmt.Errorf("it sent an attach on channel %d, which has no session", f.Channel)
	case s == nil:
	case code == amqp.CodeAttach:
		pass, err = e.brokerAttach(s, performative)
	case code == amqp.CodeFlow:
		pass, err = e.brokerFlow(s, performative)
	case code == amqp.CodeDisposition:
		pass, err = e.brokerDisposition(s, performative)
	case code == amqp.CodeDetach:
		pass, err = e.brokerDetach(s, performative)
	case code == amqp.CodeEnd:
		e.byBroker.remove(f.Channel)
		s.broker = ended
		e.removeAllDynamic(s.byBroker.all())
		e.forgetSession(s)
	}
	if pass && err == nil && changed != nil {
		e.out.addFrame(f.Channel, changed, nil)
		return false, nil
	}
	return pass, err
}

func (e *Enforcer) brokerBegin(channel uint16, performative amqp.Value) error {
	begin, err := amqp.DecodeBegin(performative)
	if err != nil {
		return err
	}
	if e.byBroker.get(channel) != nil {
		return fmt.Errorf("it sent a begin on channel %d, which already has a session", channel)
	}
	var s *session
	if remote := begin.RemoteChannel; remote.Set {
		i := slices.IndexFunc(e.unanswered, func(s *session) bool { return s.clientChannel == remote.Value })
		if i < 0 {
			return fmt.Errorf("its begin names remote-channel %d, where no session is waiting for an answer", remote.Value)
		}
		s = e.unanswered[i]
		e.unanswered = slices.Delete(e.unanswered, i, i+1)
	} else if s, err = e.newSession(); err != nil {
		return err
	}
	s.broker, s.brokerChannel = active, channel
	s.brokerWindow.begin(begin, &s.clientWindow)
	e.byBroker.set(channel, s)
	e.replyReady.Store(len(e.replies) > 0)
	return nil
}

// brokerAttach follows the broker's attach, and makes it announce the policy's limit on
// messages if that is lower than its own. Clients size their batches by it.
func (e *Enforcer) brokerAttach(s *session, performative amqp.Value) (pass bool, err error) {
	attach, err := amqp.DecodeAttach(performative)
	if err == nil {
		err = e.trackBrokerAttach(s, attach, len(performative))
	}
	limit := e.rules.MaxMessageSize()
	if l := s.byBroker.get(attach.Handle); l != nil && l.management != nil && e.rules.RenewsTokens {
		limit = 0 // A token may be larger.
	}
	if err != nil || attach.Role != amqp.Receiver || limit == 0 || attach.MaxMessageSize != 0 && attach.MaxMessageSize <= limit {
		return true, err
	}
	performative, err = performative.WithField(amqp.MaxMessageSizeField, amqp.Ulong(limit))
	if err != nil || !fits(performative, nil, e.maxFrameSize) { // The limit holds even if there is no room to announce it.
		return true, err
	}
	return false, e.sendToClient(s, performative)
}

func (e *Enforcer) trackBrokerAttach(s *session, attach amqp.Attach, cost int) error {
	if s.byBroker.get(attach.Handle) != nil {
		return fmt.Errorf("it sent an attach with handle %d, which is in use", attach.Handle)
	}
	direction := policy.Receive
	if attach.Role == amqp.Receiver {
		direction = policy.Send
	}
	reported, err := e.readTerminus(attach, direction)
	if err != nil {
		return fmt.Errorf("attach: %w", err)
	}
	l := takeLink(&s.unanswered, attach.Name, direction)
	if l == nil { // The broker began this link. Nothing can flow until the client answers, so it is judged then.
		l = &link{name: attach.Name, direction: direction}
		s.offered = append(s.offered, l)
	}
	l.broker, l.brokerHandle = active, attach.Handle
	s.byBroker.set(attach.Handle, l)
	e.replyReady.Store(len(e.replies) > 0)
	if l.client == notStarted {
		cost += recordCost
	}
	if err := e.chargeLink(s, l, cost); err != nil {
		return err
	}
	if direction == policy.Receive {
		e.noteReceiver(reported.Address)
	}
	if l.awaitsSource {
		err = e.judgeReturnedSource(l, attach, reported)
	} else {
		l.tally.brokerRefused = direction == policy.Send && attach.Target == nil || direction == policy.Receive && attach.Source == nil
		err = e.judgeBrokerTerminus(s, l, reported)
	}
	if err == nil && l.client != notStarted {
		e.rules.Attach(&l.tally, l.termini...)
	}
	return err
}

// judgeBrokerTerminus judges the terminus in the broker's attach. It may differ from the one that the client
// asked for, because a link's name can resume a terminus that somebody else left (part 2.6.3).
func (e *Enforcer) judgeBrokerTerminus(s *session, l *link, reported policy.Link) error {
	if reported.Address == "" && !reported.Coordinator {
		return nil
	}
	reported.Dynamic = false
	if l.client == notStarted {
		l.termini = []policy.Link{reported}
		return nil
	}
	asked := l.termini[0]
	if reported.Address == asked.Address && reported.Coordinator == asked.Coordinator {
		return nil
	}
	reported.Own = asked.Dynamic
	l.termini = append(l.termini, reported)
	if denial := e.judgeLink(l); denial != nil {
		denial.Reason = "the broker attached the link to a different address than the client asked for, and " + denial.Reason
		return e.denyConnection(denial)
	}
	if asked.Dynamic && l.client == active && s.client == active {
		e.addDynamic(l, reported.Address)
	}
	return nil
}

func (e *Enforcer) brokerDetach(s *session, performative amqp.Value) (pass bool, err error) {
	fields := performative.Fields(amqp.CodeDetach)
	handle := amqp.Required(&fields, "handle", amqp.Value.Uint)
	l := s.byBroker.get(handle)
	if fields.Err() != nil || l == nil {
		return true, fields.Err()
	}
	s.byBroker.remove(handle)
	l.broker = ended
	e.removeDynamic(l)
	e.forgetLink(s, l)
	return !l.detachSent, nil
}
