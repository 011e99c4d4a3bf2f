package enforce

import (
	"fmt"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/policy"
)

// Rules is what one connection is held to. Its methods are the decisions that
// every backend shares. Each backend refuses in its own way.
type Rules struct {
	Grant   *policy.Grant // nil allows every address and feature
	Dialect policy.Dialect
	// UserID, if set, is the only user-id that a message may carry.
	UserID string
	// NoUserID forbids any user-id, for a client with no name behind a service account.
	NoUserID bool
	// Denied, if set, is told of each denial. It must not call Regrant.
	Denied func(Denial)
	// PastDeny, if set, is told of each request that only "allow: [management]" got past a deny,
	// unless they come too fast to be logged.
	PastDeny func(Denial)
	// Unlogged, if set, is told in place of Denied of refused messages that come too fast to be logged.
	Unlogged func(Kind)
	// KeepRedirects lets a broker's errors name other hosts to a client that has a Grant.
	KeepRedirects bool
}

// JudgeLink decides on a link. If it returns a check, each message on the link must pass that too.
func (r *Rules) JudgeLink(link policy.Link) (*policy.MessageCheck, *Denial) {
	if r.Grant == nil {
		return nil, nil
	}
	decision, check := r.Grant.Link(r.Dialect, link)
	if decision.Allowed {
		return check, nil
	}
	kind := KindSend
	if link.Direction == policy.Receive {
		kind = KindReceive
	}
	return nil, &Denial{Kind: kind, Address: clip(link.Address), Rule: decision.Rule, Reason: decision.Reason}
}

// JudgeSize decides on a message to an address, of which size bytes are known so far.
func (r *Rules) JudgeSize(address string, size uint64) *Denial {
	limit := r.MaxMessageSize()
	if limit == 0 || size <= limit {
		return nil
	}
	return &Denial{Kind: KindMessageSize, Address: clip(address),
		Reason: fmt.Sprintf("the message is larger than the policy's limit of %d bytes", limit)}
}

// MaxMessageSize returns the limit that JudgeSize applies, or 0 if there is none.
func (r *Rules) MaxMessageSize() uint64 {
	if r.Grant == nil {
		return 0
	}
	return r.Grant.MaxMessageSize()
}

func clip(address string) string { return fmt.Sprintf("%.256s", address) }

// Kind classes a denial. It is one of a fixed few, fit for a metric's label.
type Kind string

// The kinds of denial.
const (
	KindSend        Kind = "send"    // a link to send on
	KindReceive     Kind = "receive" // a link to receive from
	KindMessage     Kind = "message" // a message's own destination, or a message that cannot be judged
	KindMessageSize Kind = "message_size"
	KindUserID      Kind = "user_id"
	KindTransaction Kind = "transaction" // transactional work outside a coordinator link
	KindManagement  Kind = "management"  // a request to RabbitMQ's management node
)

// Kinds lists every Kind.
var Kinds = []Kind{KindSend, KindReceive, KindMessage, KindMessageSize, KindUserID, KindTransaction, KindManagement}

// Denial describes something that the rules refused.
type Denial struct {
	Kind    Kind
	Address string // the link's, or a request's method and path, as the client spelled it, cut to 256 characters; empty if it has none
	Rule    string // the rule that denied it; empty if merely none allowed it
	Reason  string // the sentence that the client is given
}

func (d *Denial) Error() string { return d.Reason }

func (d *Denial) reason() *amqp.Error {
	if d.Kind == KindMessageSize {
		return &amqp.Error{Condition: amqp.MessageSizeExceeded, Description: d.Reason}
	}
	return &amqp.Error{Condition: amqp.UnauthorizedAccess, Description: d.Reason}
}
