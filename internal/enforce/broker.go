package enforce

import (
	"fmt"
	"slices"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/policy"
)

// brokerFrame acts on the start of a frame from the broker. Of a transfer it reads only
// the descriptor, and likewise of flows and dispositions until something is refused.
func (w *Watcher) brokerFrame(f frame) error {
	pass := true
	if f.Size > f.BodyOffset {
		code, err := f.code()
		if err != nil {
			return err
		}
		if code != amqp.CodeTransfer {
			if pass, err = w.brokerControl(code, f); err != nil {
				return err
			}
		}
	}
	if pass {
		w.out.add(f.raw)
	}
	return nil
}

func (w *Watcher) brokerPayload(p []byte) error {
	w.out.add(p)
	return nil
}

func (w *Watcher) brokerControl(code amqp.Code, f frame) (pass bool, err error) {
	s := w.byBroker.get(f.Channel)
	if code == amqp.CodeFlow && (s == nil || s.cutLinks == 0 && s.uncredited == 0) ||
		code == amqp.CodeDisposition && (s == nil || len(s.dropped) == 0) {
		return true, nil
	}
	performative, err := f.performative()
	switch {
	case err != nil:
		return false, err
	case code == amqp.CodeClose:
		w.broker.stopped = true
	case code == amqp.CodeBegin:
		err = w.brokerBegin(f.Channel, performative)
	case s == nil && code == amqp.CodeAttach:
		err = fmt.Errorf("attach on channel %d, which has no session", f.Channel)
	case s == nil:
	case code == amqp.CodeAttach:
		err = w.brokerAttach(s, performative)
	case code == amqp.CodeFlow:
		return false, w.brokerFlow(s, performative)
	case code == amqp.CodeDisposition:
		return w.brokerDisposition(s, performative)
	case code == amqp.CodeDetach:
		return w.brokerDetach(s, performative)
	case code == amqp.CodeEnd:
		w.byBroker.remove(f.Channel)
		s.broker = over
		w.disownAll(s.byBroker.all())
		w.forgetSession(s)
	}
	return true, err
}

func (w *Watcher) brokerBegin(channel uint16, performative amqp.Value) error {
	begin, err := amqp.DecodeBegin(performative)
	if err != nil {
		return err
	}
	if w.byBroker.get(channel) != nil {
		return fmt.Errorf("begin on channel %d, which has a session", channel)
	}
	var s *session
	if remote := begin.RemoteChannel; remote.Set {
		i := slices.IndexFunc(w.unanswered, func(s *session) bool { return s.clientChannel == remote.Value })
		if i < 0 {
			return fmt.Errorf("begin answers channel %d, where no session awaits that", remote.Value)
		}
		s = w.unanswered[i]
		w.unanswered = slices.Delete(w.unanswered, i, i+1)
	} else if s, err = w.newSession(); err != nil {
		return err
	}
	s.broker, s.brokerChannel = active, channel
	w.byBroker.set(channel, s)
	w.owes.Store(len(w.answers) > 0)
	return nil
}

func (w *Watcher) brokerAttach(s *session, performative amqp.Value) error {
	attach, err := amqp.DecodeAttach(performative)
	if err != nil {
		return err
	}
	if s.byBroker.get(attach.Handle) != nil {
		return fmt.Errorf("attach with handle %d, which is in use", attach.Handle)
	}
	direction := policy.Receive
	if attach.Role == amqp.Receiver {
		direction = policy.Send
	}
	told, err := w.readTerminus(attach, direction)
	if err != nil {
		return fmt.Errorf("attach: %w", err)
	}
	l := takeLink(&s.unanswered, attach.Name, direction)
	if l == nil { // judged when the client answers, without which nothing can flow
		l = &link{name: attach.Name, direction: direction}
		s.offered = append(s.offered, l)
	}
	l.broker, l.brokerHandle = active, attach.Handle
	s.byBroker.set(attach.Handle, l)
	w.owes.Store(len(w.answers) > 0)
	cost := len(performative)
	if l.client == awaited {
		cost += recordCost
	}
	if err := w.chargeLink(s, l, cost); err != nil {
		return err
	}
	return w.learn(s, l, told)
}

// learn takes in the broker's word on its end of a link. It may not be what was asked
// for: a link's name can resume a terminus that somebody else left (part 2.6.3).
func (w *Watcher) learn(s *session, l *link, told policy.Link) error {
	if told.Address == "" && !told.Coordinator {
		return nil
	}
	told.Dynamic = false
	if l.client == awaited {
		l.termini = []policy.Link{told}
		return nil
	}
	asked := l.termini[0]
	if told.Address == asked.Address && told.Coordinator == asked.Coordinator {
		return nil
	}
	told.Own = asked.Dynamic
	l.termini = append(l.termini, told)
	if denial := w.judgeLink(l); denial != nil {
		denial.Reason = "the broker attached the link to another node than was asked for, and " + denial.Reason
		return w.denyConnection(denial)
	}
	if asked.Dynamic && l.client == active && s.client == active {
		w.own(l, told.Address)
	}
	return nil
}

// brokerFlow passes on a flow as the client must see it after a refusal.
func (w *Watcher) brokerFlow(s *session, performative amqp.Value) error {
	flow, err := amqp.DecodeFlow(performative)
	if err != nil {
		return err
	}
	if l := s.byBroker.get(flow.Handle.Value); flow.Handle.Set && l != nil && l.cut {
		flow = sessionPart(flow)
	}
	flow.NextIncomingID.Value += s.uncredited
	return w.tellClient(s, flow.Encode())
}

func (w *Watcher) brokerDetach(s *session, performative amqp.Value) (pass bool, err error) {
	fields := performative.Fields(amqp.CodeDetach)
	handle := amqp.Required(&fields, "handle", amqp.Value.Uint)
	l := s.byBroker.get(handle)
	if fields.Err() != nil || l == nil {
		return true, fields.Err()
	}
	s.byBroker.remove(handle)
	l.broker = over
	if l.cut {
		s.cutLinks--
	}
	w.disown(l)
	w.forgetLink(s, l)
	return !l.cut, nil
}
