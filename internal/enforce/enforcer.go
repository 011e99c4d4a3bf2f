package enforce

import (
	"errors"
	"fmt"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/policy"
)

// Limits on one connection. docs/limits.md lists them.
const (
	maxPerformative  = 256 << 10 // a frame up to its payload
	maxHead          = 256 << 10 // a message up to the end of the last section that is judged
	maxNesting       = 100       // of the values in a message
	maxMemory        = 16 << 20  // all that is remembered of sessions, links and messages
	recordCost       = 1 << 10   // what a session, link or answer counts as, besides its text
	deliveryCost     = 32        // what an unsettled delivery counts as
	maxOrphans       = 1 << 16   // unsettled deliveries of one session's detached links
	maxTransactionID = 256       // part 4.5.4 allows only 32 bytes
	maxControl       = 4 << 10   // a message to a transaction coordinator
	maxDiscarded     = 1 << 20   // transfer frames of one refused message, or on one closed link
	maxUncredited    = 64        // transfer frames on one session's refused links
	shortRange       = 64        // deliveries that a client's disposition may cover without being counted
	rangeIDBurst     = 1 << 21   // deliveries that longer ones may cover
	rangeIDsASecond  = 1 << 20
	denialBurst      = 256
	denialsASecond   = 10

	freeLinks       = 20_000  // that are logged however fast they come
	maxLoggedOnce   = 4096    // destinations, requests, and further links
	maxLoggedText   = 4 << 20 // bytes of what all of a connection's destinations and requests need
	maxDestinations = 2 << 20 // bytes in which the destinations of attached links are remembered
	destinationCost = 256     // what each counts as, besides its text
	keyCost         = 32      // and each key in its x-cc
	maxGone         = 64      // addresses of detached links in one sample

	// A client that is over its rate waits in steps. The shortest lets messages
	// pass in batches, and after the longest the caller may look for a close.
	shortestWait, longestWait = 5 * time.Millisecond, 500 * time.Millisecond
)

// An Enforcer follows one connection from just after both opens. One goroutine at a
// time may call FromClient, and another FromBroker.
type Enforcer struct {
	replyReady atomic.Bool // one of replies may be ready to send

	mu                         sync.Mutex // guards all that follows
	rules                      Monitor
	container                  string        // the client's container-id
	maxFrameSize               uint32        // the largest frame that the client accepts
	brokerFrameSize            uint32        // and the broker
	recoversFromAbort          bool          // the broker is known to discard an aborted delivery and take the next
	overlooksAbort             bool          // as in policy.Traits
	linksByHandle              bool          // likewise
	jmsUserID, keyInProperties bool          // likewise
	brokerIdle                 time.Duration // after which the broker closes a connection that is silent; 0 is never
	memory                     int           // the bytes counted toward maxMemory
	ranges                     *rate.Limiter // of the deliveries that the client's dispositions cover

	generalOnly    bool // for the tests that compare the quick path with the general one
	paced          bool // the quick path has paid for the frame that it leaves to the general one
	client, broker reader
	out            Output   // what the call in progress will return
	transfer       transfer // the client's transfer frame in progress

	byClient, byBroker smallMap[uint16, *session] // by each peer's own channel
	unanswered         []*session                 // begun by the client alone, oldest first
	dynamic            map[string]int             // addresses that the broker made for links still attached
	owned              map[string]*ownedQueue     // RabbitMQ's queues, by name
	unread             *policy.Request            // the first that passed although the policy could not read it
	claims             int                        // how many it has come to own so far
	followed           bool                       // a session has been followed
	replies            []pendingReply             // links about which the client has yet to be told something
	failed             map[string]*amqp.Error     // by id, the transactions that must not commit, and why
	hasCoordinator     bool                       // the client has attached to one
	partialPosts       bool                       // a message in a transaction may be unfinished
	keys               [][]byte                   // scratch for a message's routing keys
	key                []byte                     // scratch for the key of its destination
	destinations       int                        // the bytes counted toward maxDestinations
	renewal            *renewal
	// confused is something that an audit let pass, and after which links cannot be told apart.
	confused *Denial
}

// New returns an Enforcer for the connection on which the peers sent these opens.
func New(rules Rules, clientOpen, brokerOpen amqp.Open) *Enforcer {
	named, detected := rules.Dialect.Traits(), policy.DetectDialect(brokerOpen.Property("product")).Traits()
	return &Enforcer{
		rules:             Monitor{Rules: rules},
		container:         clientOpen.ContainerID,
		maxFrameSize:      max(clientOpen.MaxFrameSize.Or(math.MaxUint32), amqp.MinMaxFrameSize),
		brokerFrameSize:   max(brokerOpen.MaxFrameSize.Or(math.MaxUint32), amqp.MinMaxFrameSize),
		recoversFromAbort: detected.RecoversFromAbort && !named.OverlooksAbort,
		overlooksAbort:    named.OverlooksAbort || detected.OverlooksAbort,
		linksByHandle:     named.LinksByHandle || detected.LinksByHandle,
		jmsUserID:         named.JMSUserID,
		keyInProperties:   named.KeyInProperties,
		brokerIdle:        time.Duration(brokerOpen.IdleTimeOut.Value) * time.Millisecond,
	}
}

// FromClient takes bytes from the client and returns those for the broker, which may
// alias p. With an error, the caller sends them and then closes the connection.
// It may stop early, at a frame boundary; see [Output.Rest].
func (e *Enforcer) FromClient(p []byte) (Output, *amqp.Error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	var err error
	for len(p) > 0 && !e.client.stopped {
		if p = e.takeRun(&e.client, p, (*Enforcer).takeFromClient); len(p) == 0 {
			break
		}
		p, err = e.client.step(p, e.clientFrame, e.clientPayload)
		if errors.Is(err, errPaused) {
			e.pause(p)
			p, err = nil, nil
		}
	}
	e.rules.EndRun(e.out.Wait)
	e.renewal = nil // It was for the first frame, and must not stand for a later token.
	return e.result(err, amqp.DecodeError, "the gateway cannot read a frame")
}

// pause ends a call of FromClient before rest. The client's own heartbeats wait behind that, so the broker gets the gateway's.
func (e *Enforcer) pause(rest []byte) {
	if e.out.Rest = rest; e.out.Wait == 0 {
		return
	}
	if e.out.Wait = min(e.out.Wait, longestWait); e.brokerIdle > 0 {
		e.out.Wait = min(e.out.Wait, e.brokerIdle/4)
	}
	if e.out.Wait = max(e.out.Wait, shortestWait); len(e.out.Bytes()) == 0 {
		e.keepAlive()
	}
}

// FromBroker is FromClient for the other direction. It adds the gateway's own frames,
// so it must also be called, with no bytes, whenever ReplyReady reports true.
func (e *Enforcer) FromBroker(p []byte) (Output, *amqp.Error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	var err error
	for !e.broker.stopped {
		if e.broker.left == 0 && e.replyReady.Load() {
			if err = e.sendReplies(); err != nil {
				e.broker.stopped = true
				break
			}
		}
		if p = e.takeRun(&e.broker, p, (*Enforcer).takeFromBroker); len(p) == 0 {
			break
		}
		p, err = e.broker.step(p, e.brokerFrame, e.brokerPayload)
	}
	return e.result(err, amqp.InternalError, "the gateway cannot read a frame from the broker")
}

// ReplyReady reports whether a refusal may be waiting to go to the client. The broker
// knows nothing of it and may stay silent, so the caller must not wait for the broker's bytes.
func (e *Enforcer) ReplyReady() bool { return e.replyReady.Load() }

// result returns what the current call has produced. An error that has no AMQP condition gets the one given.
func (e *Enforcer) result(err error, condition amqp.Condition, context string) (Output, *amqp.Error) {
	out := e.out
	e.out = Output{}
	if err == nil {
		return out, nil
	}
	if reason, ok := errors.AsType[*amqp.Error](err); ok {
		return out, reason
	}
	return out, violation(condition, context+": "+err.Error())
}

// charge counts n more bytes, or fewer, as remembered for a session.
func (e *Enforcer) charge(s *session, n int) error {
	s.cost += n
	return e.chargeConnection(n)
}

func (e *Enforcer) chargeConnection(n int) error {
	if e.memory += n; e.memory > maxMemory {
		return violation(amqp.ResourceLimitExceeded,
			fmt.Sprintf("the connection's sessions, links, transactions and unsettled messages need more than the gateway's limit of %d MiB",
				maxMemory>>20))
	}
	return nil
}

// violation returns an error that closes the connection.
func violation(condition amqp.Condition, description string) *amqp.Error {
	return &amqp.Error{Condition: condition, Description: description}
}
