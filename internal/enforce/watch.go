// Package enforce enforces a policy on the frames of one open AMQP connection. It
// does no I/O: it is given each peer's bytes, cut anywhere, and returns what the
// other peer may see. docs/enforcement.md describes the result on the wire.
package enforce

import (
	"errors"
	"fmt"
	"math"
	"sync"
	"sync/atomic"

	"golang.org/x/time/rate"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/policy"
)

// Limits on one connection. docs/enforcement.md lists them.
const (
	maxPerformative = 256 << 10 // a frame up to its payload
	maxHead         = 256 << 10 // a message up to the end of the last section that is judged
	maxNesting      = 100       // of the values in a message
	maxMemory       = 16 << 20  // all that is remembered of sessions, links and messages
	recordCost      = 1 << 10   // what a session, link or answer counts as, besides its text
	maxDiscarded    = 1 << 20   // transfer frames on one link after a message was refused
	maxUncredited   = 64        // transfer frames on one session's refused links
	denialBurst     = 256
	denialsASecond  = 10
)

// A Watcher follows one connection from just after both opens. One goroutine at a
// time may call FromClient, and another FromBroker.
type Watcher struct {
	owes atomic.Bool // an answer may be ready

	mu           sync.Mutex
	rules        Rules
	container    string // the client's
	maxFrameSize uint32 // the client's
	rabbitMQ     bool   // the broker may overlook an abort, and knows links by their handles alone
	heartbeats   bool   // the broker closes a connection that falls silent
	memory       int
	denials      *rate.Limiter // nil before the first

	client, broker reader
	out            Output   // of the call in progress
	transfer       transfer // the client's transfer frame in progress

	byClient, byBroker table[uint16, *session] // by each peer's own channel
	unanswered         []*session              // begun by the client alone, oldest first
	dynamic            map[string]int          // addresses that the broker made for links still attached
	answers            []answer
	keys               [][]byte // scratch for a message's routing keys
}

// New returns a Watcher for the connection on which the peers sent these opens.
func New(rules Rules, clientOpen, brokerOpen amqp.Open) *Watcher {
	return &Watcher{
		rules:        rules,
		container:    clientOpen.ContainerID,
		maxFrameSize: max(clientOpen.MaxFrameSize.Or(math.MaxUint32), amqp.MinMaxFrameSize),
		rabbitMQ: rules.Dialect == policy.RabbitMQ ||
			policy.DetectDialect(brokerOpen.Property("product")) == policy.RabbitMQ,
		heartbeats: brokerOpen.IdleTimeOut.Value > 0,
	}
}

// FromClient takes bytes from the client and returns those for the broker, which may
// alias p. With an error, the caller sends them and then closes the connection.
func (w *Watcher) FromClient(p []byte) (Output, *amqp.Error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	var err error
	for len(p) > 0 && !w.client.stopped {
		p, err = w.client.step(p, w.clientFrame, w.clientPayload)
	}
	return w.result(err, amqp.DecodeError, "the gateway cannot read a frame")
}

// FromBroker is FromClient for the other direction. It adds the gateway's own answers,
// so it must also be called, with no bytes, whenever Owes says so.
func (w *Watcher) FromBroker(p []byte) (Output, *amqp.Error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	var err error
	for !w.broker.stopped {
		if w.broker.left == 0 && w.owes.Load() {
			if err = w.sendAnswers(); err != nil {
				w.broker.stopped = true
				break
			}
		}
		if len(p) == 0 {
			break
		}
		p, err = w.broker.step(p, w.brokerFrame, w.brokerPayload)
	}
	return w.result(err, amqp.InternalError, "the gateway cannot read a frame from the broker")
}

// Owes reports whether the client is owed an answer that no bytes from the broker may bring.
func (w *Watcher) Owes() bool { return w.owes.Load() }

// result ends a call. An error without a condition of its own is given this one.
func (w *Watcher) result(err error, condition amqp.Condition, context string) (Output, *amqp.Error) {
	out := w.out
	w.out = Output{}
	if err == nil {
		return out, nil
	}
	if reason, ok := errors.AsType[*amqp.Error](err); ok {
		return out, reason
	}
	return out, violation(condition, context+": "+err.Error())
}

// Regrant makes later decisions use grant. It returns an error if that refuses a link
// which is attached; the caller then closes the connection.
func (w *Watcher) Regrant(grant *policy.Grant) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.rules.Grant = grant
	for s := range w.byClient.all() {
		for l := range s.byClient.all() {
			if l.refusal != nil {
				continue
			}
			if denial := w.judgeLink(l); denial != nil {
				return denial
			}
		}
	}
	return nil
}

// charge counts n more bytes, or fewer, as remembered for a session.
func (w *Watcher) charge(s *session, n int) error {
	s.cost += n
	if w.memory += n; w.memory > maxMemory {
		return violation(amqp.ResourceLimitExceeded,
			fmt.Sprintf("the connection's sessions, links and unfinished messages need more than the gateway's limit of %d MiB",
				maxMemory>>20))
	}
	return nil
}

// violation is an error that closes the connection.
func violation(condition amqp.Condition, description string) *amqp.Error {
	return &amqp.Error{Condition: condition, Description: description}
}
