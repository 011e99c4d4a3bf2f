package tunnel

import (
	"errors"
	"fmt"
	"net"
	"syscall"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/stream"
)

// timeouts bound the end of a tunnel. docs/protocol.md states them.
type timeouts struct {
	interval time.Duration // between two looks at a tunnel that waits or ends
	closing  time.Duration // after Close
	lost     time.Duration // after the client's connection broke; with no progress, if it had hung up first
	stalled  time.Duration // with no progress, after either peer has stopped sending
	longest  time.Duration // after either has stopped, not counting the client's pauses for its rate
}

// A lost client's place is free within 5 s. That has to cover noticing the loss, which
// may take 1.25 s, and the rest of a pause for its rate.
var defaultTimeouts = timeouts{
	interval: 250 * time.Millisecond,
	closing:  5 * time.Second,
	lost:     3 * time.Second,
	stalled:  30 * time.Second,
	longest:  10 * time.Minute,
}

// A stage says how far a peer has got in leaving. It only ever rises.
type stage uint8

const (
	present   stage = iota
	sentClose       // its close has been read, so it has nothing more to say
	hungUp          // the end of its stream has arrived, perhaps behind bytes that are unread
	gone            // it hung up, so all that it sent is here, and now it takes no more
	broken          // its connection failed before it hung up
)

// An ending is the state of a tunnel whose end has begun. Tunnel.mu guards it.
type ending struct {
	timer          *time.Timer // calls review
	client, broker leaver
	first          *leg      // the first to stop sending, or nil
	deadline       time.Time // that nothing puts off, or zero
	limit          time.Time // timeouts.longest from the beginning
	progress       time.Time // when bytes last passed, or a stage rose
	undrained      *leg      // see closeWhenDrained
}

// A leaver is one peer's part of an ending.
type leaver struct {
	stage       stage
	sent, acked int64 // the bytes for it at the last review: read from the other peer, and taken by its system
}

func (e *ending) of(l *leg) *leaver {
	if l.party == Client {
		return &e.client
	}
	return &e.broker
}

// changeEnding begins the ending if need be, and calls change under the lock. After the end it does nothing.
func (t *Tunnel) changeEnding(change func(e *ending, now time.Time)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.finished == 2 {
		return
	}
	now := time.Now()
	if t.ending == nil {
		t.ending = &ending{timer: time.AfterFunc(t.watcher.interval, t.review), limit: now.Add(t.watcher.longest), progress: now}
		t.ending.broker.sent, t.ending.client.sent = t.Bytes()
	}
	change(t.ending, now)
}

// endWithin makes sure that both legs are closed after d at the latest.
func (t *Tunnel) endWithin(d time.Duration) {
	t.changeEnding(func(e *ending, now time.Time) { e.endBy(now.Add(d)) })
}

func (e *ending) endBy(deadline time.Time) {
	if e.deadline.IsZero() || deadline.Before(e.deadline) {
		e.deadline = deadline
	}
}

// advance notes that a peer has reached a stage.
func (t *Tunnel) advance(l *leg, reached stage) {
	t.changeEnding(func(e *ending, now time.Time) {
		peer := e.of(l)
		if reached <= peer.stage {
			return
		}
		peer.stage, e.progress = reached, now
		if e.first == nil {
			e.first = l
		}
		if reached == broken && l == &t.client {
			e.endBy(now.Add(t.watcher.lost))
		}
	})
}

// legFailed notes an error of a peer's connection.
//
// A peer that has closed its socket in good order answers further bytes with a reset, and the error
// is then EPIPE. A WebSocket closes itself after the peer's last frame. EPIPE also follows any other
// error, but whoever got that one reports the higher stage.
func (t *Tunnel) legFailed(l *leg, err error) {
	t.recordCause(l.party, fmt.Sprintf("the connection to the %s broke: %v", l.party, err))
	if errors.Is(err, syscall.EPIPE) || errors.Is(err, net.ErrClosed) {
		t.advance(l, gone)
	} else {
		t.advance(l, broken)
	}
}

func hangUpReason(l *leg) string { return "the " + string(l.party) + " hung up" }

// inspect learns from the kernel what reading a leg would show only later. A hang-up is
// not yet recorded as the cause, because a close with a better one may be among the unread bytes.
func (t *Tunnel) inspect(l *leg) stream.Status {
	status := l.stream.Status()
	if status.Err != nil {
		t.legFailed(l, status.Err)
	} else if status.HungUp {
		t.advance(l, hungUp)
	}
	return status
}

// pause waits for the client's rate. The gateway imposes that, so it counts toward no timeout but a deadline.
func (t *Tunnel) pause(wait time.Duration) {
	due := time.Now().Add(wait)
	t.excuse(wait)
	time.Sleep(wait)
	t.excuse(time.Since(due)) // On a busy machine, what many short sleeps overrun adds up.
}

func (t *Tunnel) excuse(wait time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if e := t.ending; e != nil && wait > 0 {
		e.progress, e.limit = time.Now().Add(wait), e.limit.Add(wait)
	}
}

// closeWhenDrained stands in for a half-close on a leg that has none, as with a WebSocket. Closing
// such a leg drops the bytes on their way in both directions, so it waits until there are none.
func (t *Tunnel) closeWhenDrained(l *leg) {
	status := t.inspect(l)
	t.changeEnding(func(e *ending, _ time.Time) {
		e.undrained = l
		t.closeIfDrained(e, status)
	})
}

func (t *Tunnel) closeIfDrained(e *ending, status stream.Status) {
	l := e.undrained
	heard := l.activity.Load() == idle || e.of(l).stage == sentClose && l.activity.Load() != busy
	unwanted := t.closing.Load() != nil || e.of(t.other(l)).stage >= gone
	if !status.Backlog && (heard || unwanted) {
		e.undrained = nil
		_ = l.stream.Close()
	}
}

// review runs at intervals during an ending, and closes both legs when its time is up.
func (t *Tunnel) review() {
	defer t.recoverPanic()
	statuses := map[*leg]stream.Status{&t.client: t.inspect(&t.client), &t.broker: t.inspect(&t.broker)}
	t.changeEnding(func(e *ending, now time.Time) {
		for l, status := range statuses {
			if e.of(l).progressed(t.other(l).received.Load(), status.Acked) && now.After(e.progress) {
				e.progress = now
			}
		}
		if e.undrained != nil {
			t.closeIfDrained(e, statuses[e.undrained])
		}
		due, why := e.due(&t.watcher.timeouts)
		if now.Before(due) {
			e.timer.Reset(min(due.Sub(now), t.watcher.interval))
			return
		}
		if t.result.By == "" && e.first != nil {
			t.result.By, t.result.Reason = e.first.party, hangUpReason(e.first)
		}
		t.result.Reason += why
		t.abort()
	})
}

// progressed reports whether bytes have moved toward a peer. Those that are read only to be dropped
// do not count. Acknowledgements do, since one write to a slow reader can outlast any timeout.
func (p *leaver) progressed(sent, acked int64) bool {
	moved := sent > p.sent || acked > p.acked
	p.sent, p.acked = sent, max(acked, p.acked)
	return moved && p.stage < gone
}

// due returns when the tunnel must end as things stand, and what the log should then add to the cause.
func (e *ending) due(t *timeouts) (due time.Time, why string) {
	due, why = e.progress.Add(t.stalled), "; then no data was sent for "+t.stalled.String()
	if e.client.stage == gone {
		due, why = e.progress.Add(t.lost), ""
	}
	if e.limit.Before(due) {
		due, why = e.limit, "; the connection was still open after "+t.longest.String()
	}
	if !e.deadline.IsZero() && e.deadline.Before(due) {
		due, why = e.deadline, ""
	}
	return due, why
}
