package enforce

import (
	"fmt"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/policy"
)

// address returns the address that the client asked for, short enough for a log line.
func (l *link) address() string { return clip(l.termini[0].Address) }

func (l *link) deny(kind Kind, reason string) *Denial {
	return &Denial{Kind: kind, Address: l.address(), Reason: reason}
}

func (l *link) denyBy(kind Kind, decision policy.Decision) *Denial {
	denial := l.deny(kind, decision.Reason)
	denial.Rule = decision.Rule
	return denial
}

// reportMessage tells the operator of a refused message. No number of them closes the
// connection, because a responder's destinations are chosen by whoever sends it requests.
func (e *Enforcer) reportMessage(denial *Denial) {
	denial.Unlogged = !e.rules.mayLog(rejectionLines)
	e.rules.Report.Denied(*denial)
}

// report tells the operator of any other denial. A client that would flood the log is closed instead.
func (e *Enforcer) report(denial *Denial) error {
	e.rules.Report.Denied(*denial)
	if !e.rules.mayLog(denialLines) {
		return violation(amqp.ResourceLimitExceeded, "the connection is closed because too many requests were denied, the last because "+denial.Reason)
	}
	return nil
}

// denyConnection reports a denial that cannot be confined to a link. It returns nil if an audit lets that pass.
func (e *Enforcer) denyConnection(denial *Denial) error {
	if denial.Kind != KindUserID && !e.rules.Refuses(denial) {
		return nil
	}
	_ = e.report(denial) // the connection closes either way
	return denial.reason()
}

// judgeLink decides on a link under the current grant, and sets the checks on its messages.
func (e *Enforcer) judgeLink(l *link) *Denial {
	checks, denial := e.rules.JudgeLink(&l.tally, l.termini...)
	if denial == nil {
		l.checks, l.verdict = checks, nil
		l.ordinary = l.direction == policy.Send && l.management == nil && !l.isCoordinator() && !l.abandoned.Set
	}
	return denial
}

// behindServiceAccount reports whether the broker knows the connection by another name than the client's.
func (e *Enforcer) behindServiceAccount() bool { return e.rules.UserID != "" || e.rules.NoUserID }

func (e *Enforcer) checksUserID() bool { return e.behindServiceAccount() && e.rules.Mode != Following }

func (e *Enforcer) checksJMSUserID() bool {
	return e.checksUserID() && e.jmsUserID
}

// lastJudged returns the last section that a decision on a message needs.
func (e *Enforcer) lastJudged(l *link) amqp.Code {
	if e.checksJMSUserID() || e.keyInProperties && len(l.checks) > 0 {
		return amqp.CodeApplicationProperties
	}
	return amqp.CodeProperties
}

const jmsUserID = "JMSXUserID"

// judgeJMSUserID judges the application property from which JMS brokers take a user-id.
func (e *Enforcer) judgeJMSUserID(l *link, application amqp.Value) error {
	_, entries, err := application.Described()
	if err != nil {
		return err
	}
	return eachEntry(entries, func(key, value amqp.Value) error {
		name, isText := textOf(key)
		if !isText { // ActiveMQ would make text of it
			return l.deny(KindUserID, "the message's user-id cannot be checked, because the name of an application property is not text")
		}
		if name != jmsUserID || value.IsNull() {
			return nil
		}
		if user, isText := textOf(value); !isText || user != "" && user != e.rules.UserID {
			return l.deny(KindUserID, fmt.Sprintf("the message's JMSXUserID %.64q is not the name that the client logged in with", user))
		}
		return nil
	})
}

// judgeMessage decides on a message. A refusal is a *Denial, and any other error means that the message is malformed.
func (e *Enforcer) judgeMessage(l *link, head sections) error {
	var userID []byte
	var to, subject amqp.Value
	if head.properties != nil {
		fields := head.properties.Fields(amqp.CodeProperties)
		fields.Raw("message-id")
		userID = amqp.OrZero(&fields, "user-id", amqp.Value.Binary)
		to, subject = fields.Raw("to"), fields.Raw("subject")
		if err := fields.Err(); err != nil {
			return err
		}
	}
	if len(userID) > 0 && e.checksUserID() && string(userID) != e.rules.UserID {
		return l.deny(KindUserID, fmt.Sprintf("the message's user-id %.64q is not the name that the client logged in with", userID))
	}
	if head.application != nil && e.checksJMSUserID() {
		if err := e.judgeJMSUserID(l, head.application); err != nil {
			return err
		}
	}
	if len(l.checks) == 0 {
		return nil
	}
	message, err := e.readRouting(head.annotations, to, subject)
	if err == nil && head.application != nil && e.keyInProperties {
		message.CC, err = appendKeyProperties(message.CC, head.application)
	}
	defer clear(message.CC) // the keys lie in a borrowed buffer
	if err != nil {
		denial := l.deny(KindMessage, "the message's destination cannot be checked against the policy: "+err.Error())
		if e.rules.Refuses(denial) {
			return denial
		}
		e.noteUnjudged(l, denial)
		return nil
	}
	var rule string
	for _, check := range l.checks {
		decision := check.Message(message)
		if !decision.Allowed {
			if denial := l.denyBy(KindMessage, decision); e.rules.Refuses(denial) {
				return denial
			}
			rule = ""
			break
		}
		if e.rules.Grant != nil && l.tally.refusal == nil {
			rule = decision.Rule
		}
	}
	e.noteDestination(l, message, rule)
	return nil
}

const (
	// keysAnnotation gives RabbitMQ further routing keys for a message, and maxKeys bounds them.
	keysAnnotation = "x-cc"
	maxKeys        = 1024
)

func (e *Enforcer) readRouting(annotations, to, subject amqp.Value) (message policy.Message, err error) {
	if to != nil {
		if message.To, err = to.TextBytes(); err != nil {
			return message, fmt.Errorf("to: %w", err)
		}
	}
	if subject != nil {
		if message.Subject, err = subject.TextBytes(); err != nil {
			return message, fmt.Errorf("subject: %w", err)
		}
	}
	if annotations != nil {
		if message.CC, err = e.readKeys(annotations); err != nil {
			return message, fmt.Errorf("the annotation %s: %w", keysAnnotation, err)
		}
	}
	return message, nil
}

func (e *Enforcer) readKeys(annotations amqp.Value) ([][]byte, error) {
	_, entries, err := annotations.Described()
	if err != nil {
		return nil, err
	}
	value, err := entries.Lookup(keysAnnotation)
	if err != nil || value.IsNull() {
		return nil, err
	}
	keys, err := value.List()
	if keys.Len() > maxKeys {
		return nil, fmt.Errorf("it has more than %d keys", maxKeys)
	}
	e.keys = e.keys[:0]
	for err == nil && keys.Len() > 0 {
		if value, err = keys.Next(); err == nil {
			var key []byte
			key, err = value.TextBytes()
			e.keys = append(e.keys, key)
		}
	}
	return e.keys, err
}
