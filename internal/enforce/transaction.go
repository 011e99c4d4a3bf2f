package enforce

import (
	"errors"
	"fmt"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/policy"
)

// The broker does not know that a message was refused, and would commit the rest of its
// transaction, which part 4.4.4 forbids. So the gateway remembers the transaction as failed, turns
// its commit into a rollback, and turns the broker's answer to that into a rejection (part 4.3).

func (e *Enforcer) allowsTransactions() bool {
	// An audit has reported the coordinator's link, and need not report each message too.
	return e.rules.Grant == nil || e.rules.Grant.Allows(policy.Transactions) || e.rules.Mode == Auditing && e.hasCoordinator
}

// denyTransaction refuses work in a transaction. The client was given no coordinator, so
// the transaction can only be somebody else's, or one from before a reload.
func (e *Enforcer) denyTransaction() error {
	return e.denyConnection(&Denial{Kind: KindTransaction, Reason: `transactions need "allow: [transactions]" in the policy`})
}

// judgeState lets a client without transactions use only the delivery states of part 3.4.
func (e *Enforcer) judgeState(state amqp.Value) error {
	if state.IsNull() || e.allowsTransactions() {
		return nil
	}
	code, _, err := state.Described()
	if err != nil {
		return fmt.Errorf("delivery state: %w", err)
	}
	if code < amqp.CodeReceived || code > amqp.CodeModified {
		return e.denyTransaction()
	}
	return nil
}

// judgeUnsettled judges the delivery states with which an attach resumes a link.
func (e *Enforcer) judgeUnsettled(unsettled amqp.Value) error {
	return eachEntry(unsettled, func(_, state amqp.Value) error { return e.judgeState(state) })
}

// judgeAcquisition judges a flow's properties, which can ask for messages in a
// transaction (part 4.4.3). The flow's link is l, or nil.
func (e *Enforcer) judgeAcquisition(l *link, properties amqp.Value) error {
	refused := l != nil && l.refusal != nil
	if properties == nil || e.allowsTransactions() && !refused {
		return nil
	}
	value, err := properties.Lookup("txn-id")
	switch {
	case err != nil || value.IsNull():
		return err
	case !e.allowsTransactions():
		if err := e.denyTransaction(); err != nil || !refused {
			return err
		}
	}
	id, err := value.Binary()
	if err != nil {
		return fmt.Errorf("txn-id: %w", err)
	}
	return e.failTransaction(id, l.refusal.Description)
}

// stateCode identifies a delivery state. It returns 0 for null, and for a state that it cannot read.
func stateCode(state amqp.Value) amqp.Code {
	if state.IsNull() {
		return 0
	}
	code, _, _ := state.Described()
	return code
}

// transactionID reads the first field of a transactional-state or a declared.
func transactionID(state amqp.Value, code amqp.Code) ([]byte, error) {
	fields := state.Fields(code)
	id := amqp.Required(&fields, "txn-id", amqp.Value.Binary)
	return id, fields.Err()
}

// trackTransaction notes the transaction, if any, that a transfer's state puts its delivery in.
func (e *Enforcer) trackTransaction(d *delivery, state amqp.Value) error {
	if stateCode(state) != amqp.CodeTransactionalState {
		return nil
	}
	id, err := transactionID(state, amqp.CodeTransactionalState)
	switch {
	case err != nil:
		return err
	case len(id) > maxTransactionID:
		return violation(amqp.InvalidField, fmt.Sprintf("a txn-id has more than %d bytes", maxTransactionID))
	case d.transacted && string(id) != string(d.transaction):
		return violation(amqp.InvalidField, fmt.Sprintf("a transfer changes the transaction of unfinished delivery %d; all frames of a message must name the same transaction", d.id))
	}
	d.transacted, d.transaction = true, append(d.transaction[:0], id...)
	e.partialPosts = e.partialPosts || d.open
	return nil
}

// failTransaction keeps a transaction from committing. The first cause counts.
func (e *Enforcer) failTransaction(id []byte, cause string) error {
	if _, already := e.failed[string(id)]; already {
		return nil
	}
	if e.failed == nil {
		e.failed = map[string]*amqp.Error{}
	}
	e.failed[string(id)] = amqp.NewError(amqp.TransactionRollback, "the gateway rolled the transaction back: "+cause)
	return e.chargeConnection(recordCost + len(id))
}

// forgetTransaction is called once the broker has shown that a transaction is over. It may then use the id again.
func (e *Enforcer) forgetTransaction(id string) {
	if e.failed[id] != nil {
		delete(e.failed, id)
		e.memory -= recordCost + len(id)
	}
}

// failPartialPosts fails a transaction if one of its messages is unfinished, and could
// thus be refused after the commit. Part 4.4.1 asks the same of the broker.
func (e *Enforcer) failPartialPosts(id []byte) error {
	if !e.partialPosts {
		return nil
	}
	e.partialPosts = false
	for s := range e.byClient.all() {
		for l := range s.byClient.all() {
			if d := &l.delivery; d.open && d.transacted {
				e.partialPosts = true
				if string(d.transaction) == string(id) {
					return e.failTransaction(id, "the commit arrived before the last frame of one of its messages")
				}
			}
		}
	}
	return nil
}

// A discharge is a request to end a failed transaction, which the broker has yet to answer.
type discharge struct {
	transaction string
	link        *link
	cause       *amqp.Error // its entry in Enforcer.failed, where a later transaction may take the id
	commit      bool        // the client asked for that
}

// forwardControl is forward for a message to a coordinator. Whether a commit may pass is known only
// at its end, so its frames go to the broker empty, and the last one with the whole message.
func (e *Enforcer) forwardControl(payload []byte) error {
	x := &e.transfer
	s, l, d := x.session, x.link, &x.link.delivery
	if d.size > maxControl {
		return violation(amqp.ResourceLimitExceeded,
			fmt.Sprintf("a message to the transaction coordinator is larger than the gateway's limit of %d KiB", maxControl>>10))
	}
	if d.body = append(d.body, payload...); e.client.left > 0 {
		return nil
	}
	if err := e.notePassed(); err != nil {
		return err
	}
	if d.open {
		return e.sendToBroker(s, x.performative, nil)
	}
	body, err := e.judgeControl(s, l, d.body)
	if err != nil {
		return err
	}
	return e.sendToBroker(s, x.performative, body)
}

// judgeControl returns what the broker gets for a whole message to its coordinator.
func (e *Enforcer) judgeControl(s *session, l *link, body []byte) ([]byte, error) {
	if len(e.failed) == 0 && !e.partialPosts {
		return body, nil
	}
	request, err := readControl(body)
	if err != nil {
		return nil, fmt.Errorf("a message to the transaction coordinator: %w", err)
	}
	if stateCode(request) == amqp.CodeDeclare {
		return body, nil
	}
	fields := request.Fields(amqp.CodeDischarge)
	id, rollback := amqp.Required(&fields, "txn-id", amqp.Value.Binary), amqp.OrZero(&fields, "fail", amqp.Value.Bool)
	if err := errors.Join(fields.Err(), e.failPartialPosts(id)); err != nil {
		return nil, err
	}
	cause := e.failed[string(id)]
	if cause == nil {
		return body, nil
	}
	asked := &discharge{transaction: string(id), link: l, cause: cause, commit: !rollback}
	if !rollback {
		body = amqp.Described(amqp.CodeValue, amqp.Composite(amqp.CodeDischarge, amqp.Binary(id), amqp.Bool(true)))
	}
	if u := s.unsettled.find(l.delivery.brokerID); u != nil {
		u.discharge, s.renumbered = asked, true
		return body, e.charge(s, recordCost)
	}
	if rollback {
		return body, nil
	}
	return body, e.closeLink(s, l, cause) // It came settled, so it can have no outcome.
}

// readControl returns the value in a message's body, which must be the only one.
func readControl(message []byte) (request amqp.Value, err error) {
	for len(message) > 0 {
		var code amqp.Code
		var section amqp.Value
		if code, section, message, err = amqp.CutPerformative(message); err != nil {
			return nil, err
		}
		if err := checkEncoding(section); err != nil {
			return nil, err
		}
		switch {
		case code == amqp.CodeValue && request == nil:
			_, request, _ = section.Described()
		case code < amqp.CodeHeader || code > amqp.CodeApplicationProperties && code != amqp.CodeFooter:
			return nil, fmt.Errorf("it holds %v, where one amqp-value is the only body allowed", code)
		}
	}
	return request, nil
}

// discharged acts on the broker's outcome for a discharge, and returns the outcome for the client.
// A transaction stays failed unless the broker ended it, as the client could try to commit again.
func (e *Enforcer) discharged(s *session, asked *discharge, outcome amqp.Value) (amqp.Value, error) {
	if stateCode(outcome) == amqp.CodeAccepted && e.failed[asked.transaction] == asked.cause {
		e.forgetTransaction(asked.transaction)
	}
	if !asked.commit {
		return outcome, nil
	}
	var err error
	if asked.link.noRejections {
		err = e.closeLink(s, asked.link, asked.cause)
	}
	return e.rejected(asked.cause), err
}

// noteDeclared forgets an earlier transaction whose id the broker gives to a new one, as Broker-J does.
func (e *Enforcer) noteDeclared(state amqp.Value) {
	if id, err := transactionID(state, amqp.CodeDeclared); err == nil {
		e.forgetTransaction(string(id))
	}
}
