package enforce

import (
	"fmt"

	"golang.org/x/time/rate"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/policy"
)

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
	KindRate        Kind = "rate"        // a message that has to wait
	// These two refuse a whole client. They have the names that a handshake's refusals have.
	KindPolicy Kind = "policy"
	KindLimit  Kind = "limit"
)

// Kinds lists the kinds that an admitted client can be refused, and AuditKinds those that an audit can report.
var (
	Kinds      = []Kind{KindSend, KindReceive, KindMessage, KindMessageSize, KindUserID, KindTransaction, KindManagement}
	AuditKinds = []Kind{KindPolicy, KindLimit, KindSend, KindReceive, KindMessage, KindMessageSize, KindTransaction, KindManagement, KindRate}
)

func kindOf(direction policy.Direction) Kind {
	if direction == policy.Receive {
		return KindReceive
	}
	return KindSend
}

// Denial describes something that the rules refused.
type Denial struct {
	Kind    Kind
	Address string // the link's, or a request's method and path, as the client spelled it, cut to 256 characters; empty if it has none
	Rule    string // the rule that denied it; empty if merely none allowed it
	Reason  string // the sentence that the client is given

	Audited  bool // it passed all the same
	Unlogged bool // such denials come too fast for the log, and are only to be counted
}

func (d *Denial) Error() string { return d.Reason }

func (d *Denial) reason() *amqp.Error {
	if d.Kind == KindMessageSize {
		return &amqp.Error{Condition: amqp.MessageSizeExceeded, Description: d.Reason}
	}
	return &amqp.Error{Condition: amqp.UnauthorizedAccess, Description: d.Reason}
}

func clip(address string) string {
	if len(address) <= 256 {
		return address
	}
	return fmt.Sprintf("%.256s", address)
}

// A lineKind is a kind of log line of which one connection could cause any number.
type lineKind int

const (
	denialLines    lineKind = iota // of links and requests
	rejectionLines                 // of messages
	pastDenyLines
	auditLines
	renewalLines
	linkLines // beyond the first freeLinks
	lineKinds
)

// logLimits keep one connection from flooding the log.
type logLimits struct {
	rates [lineKinds]*rate.Limiter
	// seen holds the hashes of what is logged only once: destinations, requests, and links that come too fast.
	seen map[uint64]struct{}
	text int  // counts toward maxLoggedText
	full bool // the log has been told that there is no more room
}

func (m *Monitor) logLimits() *logLimits {
	if m.logs == nil {
		m.logs = new(logLimits)
	}
	return m.logs
}

// mayLog reports whether there is room for one more line of a kind.
func (m *Monitor) mayLog(kind lineKind) bool {
	limiter := &m.logLimits().rates[kind]
	if *limiter == nil {
		*limiter = rate.NewLimiter(denialsASecond, denialBurst)
	}
	return (*limiter).Allow()
}
