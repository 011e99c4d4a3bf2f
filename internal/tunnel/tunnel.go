// Package tunnel moves bytes between a client and a broker once both have sent
// their open. Under a policy, package enforce judges the frames on their way.
//
// Each direction reads from one leg and sends to the other on the same goroutine, so a peer
// that stops reading slows down the other one and nothing queues up in between. When a source
// ends, the other peer sees a half-close, and timeouts bound how long the other direction lasts
// (ending.go). A direction that waits cannot see its source end, so a watcher looks for it (watcher.go).
// When both directions have ended, the tunnel closes both legs and reports the first cause.
package tunnel

import (
	"cmp"
	"errors"
	"fmt"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/enforce"
	"github.com/amqp-gw/amqp-gw/internal/stack"
	"github.com/amqp-gw/amqp-gw/internal/stream"
)

type (
	// Rules is the policy that a tunnel enforces.
	Rules = enforce.Rules
	// Denial describes something that the rules refused.
	Denial = enforce.Denial
)

// Options says what a tunnel joins.
type Options struct {
	// Client and Broker stand just after their open frames. Whatever is read ahead or
	// unflushed in them is passed on. The tunnel closes both.
	Client, Broker         *stream.Stream
	ClientOpen, BrokerOpen amqp.Open
	Rules                  *Rules // nil for no policy
	// Renew verifies a new token, if Rules.RenewsTokens. It may block. An error is a sentence for the client.
	Renew func(token string) error
	// Portable turns off the fast path of both streams, as [stream.Stream.DisableFastPath] describes.
	Portable bool

	watcher *watcher // Tests bring their own, with other timeouts.
}

// Party names who ended a connection.
type Party string

// The three parties.
const (
	Client  Party = "client"
	Broker  Party = "broker"
	Gateway Party = "gateway"
)

// Result says how a tunnel ended.
type Result struct {
	By     Party
	Reason string // a sentence for the log, with any peer's text quoted
	Panic  error  // a recovered panic with its stack, or nil
}

// A Tunnel joins two streams.
type Tunnel struct {
	client, broker leg
	enforcer       *enforce.Enforcer // nil without rules
	renew          func(token string) error
	watcher        *watcher
	spliced        bool
	aborted        atomic.Bool
	closing        atomic.Pointer[amqp.Error] // the reason given to Close

	mu       sync.Mutex
	result   Result
	finished int     // directions that have ended
	ending   *ending // nil until something begins the end
	done     func(Result)
}

// A leg is the connection to one peer, with the state of what is sent to it.
type leg struct {
	party    Party
	stream   *stream.Stream
	received atomic.Int64 // bytes
	activity atomic.Int32 // of the direction that reads it
	splicing bool         // what it sends is spliced

	mu          sync.Mutex // held while sending
	frames      frames
	writeClosed bool // nothing more is sent
}

// New prepares a tunnel, and clears the streams' deadlines. Start must follow.
func New(o Options) *Tunnel {
	if o.Portable {
		o.Client.DisableFastPath()
		o.Broker.DisableFastPath()
	}
	t := &Tunnel{
		client:  leg{party: Client, stream: o.Client},
		broker:  leg{party: Broker, stream: o.Broker},
		watcher: cmp.Or(o.watcher, sharedWatcher),
		spliced: o.Rules == nil && stream.CanSplice(o.Client, o.Broker),
	}
	if o.Rules != nil {
		t.enforcer, t.renew = enforce.New(*o.Rules, o.ClientOpen, o.BrokerOpen), o.Renew
	}
	for _, l := range []*leg{&t.client, &t.broker} {
		l.splicing, l.frames.unknown = t.spliced, t.spliced
		_ = l.stream.SetDeadline(time.Time{}) // A dead socket fails at its first read too.
	}
	return t
}

// Start moves bytes on goroutines of its own, and returns at once.
// It calls done once, when both legs are closed.
func (t *Tunnel) Start(done func(Result)) {
	t.done = done
	go t.run(&t.client, &t.broker)
	go t.run(&t.broker, &t.client)
}

// Bytes returns how many bytes the client and the broker have sent for each other so far.
func (t *Tunnel) Bytes() (fromClient, toClient int64) {
	return t.client.received.Load(), t.broker.received.Load()
}

// Close ends the tunnel within 5 s, without blocking. Nothing more passes from the
// client. Each peer gets a close at its next frame boundary, the client's with the reason.
// A spliced tunnel knows no boundaries, and just closes.
func (t *Tunnel) Close(reason amqp.Error) {
	if !t.closing.CompareAndSwap(nil, &reason) {
		return
	}
	t.recordCause(Gateway, reason.Description)
	if t.spliced {
		t.abort()
		return
	}
	t.endWithin(t.watcher.closing)
	for _, send := range []func([]byte){t.sendToClient, t.sendToBroker} {
		go func() {
			defer t.recoverPanic()
			send(nil)
		}()
	}
}

// run relays one direction until its source ends. While the source is quiet,
// the goroutine ends, and Park calls run again on a new one.
func (t *Tunnel) run(from, to *leg) {
	stack.ForRelay()
	if t.relay(from, to) {
		from.stream.Park(func() { t.run(from, to) })
	} else {
		t.finish()
	}
}

// relay moves bytes until the source ends or falls quiet, and reports which.
func (t *Tunnel) relay(from, to *leg) (quiet bool) {
	defer t.recoverPanic()
	var err error
	source := direction{t, from}
	if from.splicing {
		err = from.stream.Splice(to.stream, source)
		from.splicing = !errors.Is(err, stream.ErrSend)
	}
	if errors.Is(err, stream.ErrSend) {
		to.mu.Lock()
		t.sendFailed(to, err)
		to.mu.Unlock()
	}
	// Even when nothing can be passed on, reading goes on: a socket
	// closed with input unread sends a reset, which can discard the last frames.
	if !from.splicing {
		send := t.sendToClient
		if to == &t.broker {
			send = t.sendToBroker
		}
		deliver := func(p []byte) {
			source.BeginBatch(len(p))
			send(p)
			source.EndBatch()
		}
		deliver(nil)
		err = from.stream.Pump(deliver)
	}
	if errors.Is(err, stream.ErrQuiet) {
		return true
	}
	t.sourceEnded(from, to, err)
	return false
}

// sendToBroker passes on bytes from the client. While the enforcer has some of them wait,
// the client is not read, and TCP's own flow control slows it down.
func (t *Tunnel) sendToBroker(p []byte) {
	for {
		out := t.pass(&t.broker, p, (*enforce.Enforcer).FromClient)
		if t.Watched() && t.enforcer.ReplyReady() {
			t.sendToClient(nil)
		}
		if p = out.Rest; len(p) == 0 || t.aborted.Load() {
			return
		}
		if out.Token != nil {
			t.enforcer.Renewed(t.renew(string(out.Token)))
		}
		t.pause(out.Wait)
	}
}

// sendToClient passes on bytes from the broker, and the enforcer's own frames.
func (t *Tunnel) sendToClient(p []byte) { t.pass(&t.client, p, (*enforce.Enforcer).FromBroker) }

// pass sends p to a peer, through filter if there are rules. It returns the output of filter, whose bytes are gone.
func (t *Tunnel) pass(to *leg, p []byte, filter func(*enforce.Enforcer, []byte) (enforce.Output, *amqp.Error)) enforce.Output {
	to.mu.Lock()
	defer to.mu.Unlock()
	if to.writeClosed {
		return enforce.Output{}
	}
	if t.enforcer == nil || to == &t.broker && t.closing.Load() != nil {
		t.send(to, p)
		return enforce.Output{}
	}
	out, violation := filter(t.enforcer, p)
	defer out.Release()
	if violation != nil {
		t.endWithin(t.watcher.closing) // What came before the violation is still sent, and that may block.
		defer t.Close(*violation)
	}
	t.send(to, out.Bytes())
	return out
}

// send writes to a peer. The caller holds to.mu.
func (t *Tunnel) send(to *leg, p []byte) {
	if reason := t.closing.Load(); reason != nil {
		t.sendLast(to, p, reason)
		return
	}
	closed := to.frames.closed
	to.frames.follow(p)
	if to.frames.closed && !closed {
		t.peerClosed(to)
	}
	if err := to.stream.Send(p); err != nil {
		t.sendFailed(to, err)
	}
}

// sendLast is send after Close: the client gets the rest of its current frame, the broker nothing.
func (t *Tunnel) sendLast(to *leg, p []byte, reason *amqp.Error) {
	if to == &t.broker {
		p, reason = nil, nil
	}
	p = to.frames.finish(p)
	if to.frames.atBoundary() && !to.frames.closed {
		p = amqp.AppendFrame(p[:len(p):len(p)], amqp.FrameAMQP, 0, amqp.Close{Error: reason}.Encode(), nil)
	}
	if err := to.stream.Send(p); err != nil {
		t.sendFailed(to, err)
	} else if to == &t.broker || to.frames.atBoundary() || to.frames.unknown {
		t.closeWrite(to)
	}
}

// closeWrite tells the peer that nothing more will come. The caller holds l.mu.
func (t *Tunnel) closeWrite(l *leg) {
	if l.writeClosed {
		return
	}
	l.writeClosed = true
	if errors.Is(l.stream.CloseWrite(), errors.ErrUnsupported) {
		t.closeWhenDrained(l)
	}
}

// sendFailed stops sending to a peer. What it sent last may still be read. The caller holds l.mu.
func (t *Tunnel) sendFailed(l *leg, err error) {
	l.writeClosed = true
	t.legFailed(l, err)
}

// sourceEnded passes the end of one peer's stream through to the other.
func (t *Tunnel) sourceEnded(from, to *leg, err error) {
	if err != nil {
		t.legFailed(from, err)
	} else {
		t.recordCause(from.party, hangUpReason(from))
		t.advance(from, hungUp)
	}
	to.mu.Lock()
	defer to.mu.Unlock()
	if !to.writeClosed && t.closing.Load() != nil {
		t.send(to, nil)
	}
	t.closeWrite(to)
}

// peerClosed notes that a close from the other peer is being sent to this leg.
func (t *Tunnel) peerClosed(to *leg) {
	from := t.other(to)
	reason := "the " + string(from.party) + " closed the connection"
	if cause := to.frames.cause; cause != nil {
		reason += fmt.Sprintf(" with the error %.400q", cause.Error())
	}
	t.recordCause(from.party, reason)
	t.advance(from, sentClose)
}

func (t *Tunnel) other(l *leg) *leg {
	if l == &t.client {
		return &t.broker
	}
	return &t.client
}

// recordCause records why the tunnel ends. The first cause counts.
func (t *Tunnel) recordCause(by Party, reason string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.result.By == "" {
		t.result.By, t.result.Reason = by, reason
	}
}

func (t *Tunnel) abort() {
	t.aborted.Store(true)
	_ = t.client.stream.Close()
	_ = t.broker.stream.Close()
}

// recoverPanic, when deferred, turns a panic into the end of this tunnel alone.
func (t *Tunnel) recoverPanic() {
	value := recover()
	if value == nil {
		return
	}
	t.mu.Lock()
	t.result = Result{Gateway, "an internal error in the gateway", fmt.Errorf("%v\n%s", value, debug.Stack())}
	t.mu.Unlock()
	t.abort()
}

// finish ends one direction, and with the second the tunnel.
func (t *Tunnel) finish() {
	t.mu.Lock()
	t.finished++
	last, result := t.finished == 2, t.result
	if last && t.ending != nil {
		t.ending.timer.Stop()
	}
	t.mu.Unlock()
	if last {
		t.abort()
		t.endLinks()
		t.done(result)
	}
}

func (t *Tunnel) endLinks() {
	defer t.recoverPanic() // A panic may have left the enforcer in any state.
	if t.Watched() {
		t.enforcer.End()
	}
}
