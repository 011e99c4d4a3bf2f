//go:build linux

package faults

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	goamqp "github.com/Azure/go-amqp"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// numbered makes every tenth message span frames.
func numbered(number uint64) *goamqp.Message {
	copies := 3
	if number%10 == 0 {
		copies = 4000
	}
	return &goamqp.Message{
		Header:     &goamqp.MessageHeader{Durable: true},
		Properties: &goamqp.MessageProperties{MessageID: number},
		Data:       [][]byte{bytes.Repeat(fmt.Appendf(nil, "%09d,", number), copies)},
	}
}

// ledger is one queue's traffic, as its senders and its receiver saw it.
type ledger struct {
	url, queue string
	last       atomic.Uint64

	mu                sync.Mutex
	accepted, arrived map[uint64]bool
}

func (l *ledger) note(book map[uint64]bool, number uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	book[number] = true
}

func (l *ledger) counts() (accepted int, missing []uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for number := range l.accepted {
		if !l.arrived[number] {
			missing = append(missing, number)
		}
	}
	slices.Sort(missing)
	return len(l.accepted), missing
}

// keepAt runs work in a session, and connects again whenever it returns.
func (l *ledger) keepAt(ctx context.Context, work func(*goamqp.Session)) {
	options := &goamqp.ConnOptions{SASLType: goamqp.SASLTypePlain("alice", peers.Password("alice")), TLSConfig: clientTLS, MaxFrameSize: 16 << 10}
	for retry := time.Tick(200 * time.Millisecond); ctx.Err() == nil; <-retry {
		conn, err := goamqp.Dial(ctx, l.url, options)
		if err != nil {
			continue
		}
		if session, err := conn.NewSession(ctx, nil); err == nil {
			work(session)
		}
		conn.Close()
	}
}

func (l *ledger) send(ctx context.Context) {
	l.keepAt(ctx, func(session *goamqp.Session) {
		sender, err := session.NewSender(ctx, l.queue, &goamqp.SenderOptions{
			TargetDurability: goamqp.DurabilityUnsettledState, SettlementMode: goamqp.SenderSettleModeUnsettled.Ptr(),
		})
		for pace := time.Tick(10 * time.Millisecond); err == nil; <-pace {
			number := l.last.Add(1)
			var receipt goamqp.SendReceipt
			var state goamqp.DeliveryState
			if receipt, err = sender.SendWithReceipt(ctx, numbered(number), nil); err == nil {
				state, err = receipt.Wait(ctx)
			}
			if _, accepted := state.(*goamqp.StateAccepted); accepted {
				l.note(l.accepted, number)
			}
		}
	})
}

func (l *ledger) receive(ctx context.Context, t *testing.T) {
	l.keepAt(ctx, func(session *goamqp.Session) {
		// All credit at once: when go-amqp renews it, RabbitMQ 3.10 may stop sending, also without a gateway.
		receiver, err := session.NewReceiver(ctx, l.queue, &goamqp.ReceiverOptions{Credit: 200_000, SourceDurability: goamqp.DurabilityUnsettledState})
		for err == nil {
			var message *goamqp.Message
			if message, err = receiver.Receive(ctx, nil); err != nil {
				return
			}
			number, _ := message.Properties.MessageID.(uint64)
			if !bytes.Equal(message.GetData(), numbered(number).GetData()) {
				t.Errorf("message %d arrived as %.100q", number, message.GetData())
			}
			l.note(l.arrived, number)
			err = receiver.AcceptMessage(ctx, message)
		}
	})
}

func TestEveryAcceptedMessageArrives(t *testing.T) {
	t.Parallel()
	broker := peers.StartRabbitMQ(t)
	g := startGateway(t, peers.Settings{"UPSTREAM": broker.URL, "POLICY_FILE": openPolicy(t), "DRAIN_GRACE": "200ms"})
	newLedger := func() *ledger {
		return &ledger{url: "amqps://" + g.address, queue: "/queue/" + peers.Queue(), accepted: map[uint64]bool{}, arrived: map[uint64]bool{}}
	}
	// One queue is read throughout. The other has to keep everything until the end.
	live, kept := newLedger(), newLedger()
	ctx, cancel := context.WithCancel(t.Context())
	sending, stopSending := context.WithCancel(ctx)
	var senders, receivers sync.WaitGroup
	defer receivers.Wait()
	defer senders.Wait()
	defer cancel()
	for _, l := range []*ledger{live, live, kept, kept} {
		senders.Go(func() { l.send(sending) })
	}
	receivers.Go(func() { live.receive(ctx, t) })
	flow := func(after string) {
		for _, l := range []*ledger{live, kept} {
			before, _ := l.counts()
			g.WaitUntil(t, "messages after "+after, func() bool { accepted, _ := l.counts(); return accepted >= before+25 })
		}
	}

	flow("the start")
	for round := range 2 {
		g.Kill()
		g.start(t)
		flow("a kill")
		g.Signal(t, syscall.SIGHUP)
		g.WaitLog(t, "reloaded")
		flow("a reload")
		if code := g.Stop(); code != 0 {
			t.Errorf("the drain ended with exit code %d", code)
		}
		g.start(t)
		flow("a drain")
		if round == 0 {
			broker.Stop()
			broker.Start(t)
			flow("the broker's restart")
		}
	}
	stopSending()
	senders.Wait()
	receivers.Go(func() { kept.receive(ctx, t) })
	defer func() {
		for _, l := range []*ledger{live, kept} {
			accepted, missing := l.counts()
			t.Logf("%d of %d messages were accepted; of those, missing: %v", accepted, l.last.Load(), missing)
		}
	}()
	for _, l := range []*ledger{live, kept} {
		g.WaitUntil(t, "every accepted message", func() bool { _, missing := l.counts(); return len(missing) == 0 })
	}
}
