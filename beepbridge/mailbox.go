package beepbridge

import (
	"context"
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/amqp/endpoint"
	"github.com/amqp-gw/amqp-gw/policy"
)

// With more replies than this untaken, a connection's requests are rejected. A reply itself is
// never dropped for its size: by then the server has acted.
const (
	maxUntakenBytes   = 16 << 20
	maxUntakenReplies = 4096
)

// mailboxes are one connection's nodes for replies. Each lasts while a link receives from it.
type mailboxes struct {
	mu        sync.Mutex
	byAddress map[string]*mailbox
}

type mailbox struct {
	queue  *endpoint.Queue
	links  int
	source policy.Link // as the hooks know those links
	// Of the replies since the queue was last seen empty, in bytes.
	total, largest int
}

func (m *mailboxes) attach(address string, source policy.Link) *endpoint.Queue {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.byAddress == nil {
		m.byAddress = map[string]*mailbox{}
	}
	box := m.byAddress[address]
	if box == nil {
		box = &mailbox{queue: endpoint.NewQueue(math.MaxInt), source: source}
		m.byAddress[address] = box
	}
	box.links++
	return box.queue
}

func (m *mailboxes) detach(address string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	box := m.byAddress[address]
	if box.links--; box.links == 0 {
		delete(m.byAddress, address)
	}
}

// find returns where a reply goes. A link from $sacred itself gets all that have no other place,
// since clients of management nodes name their reply-to in that link's target.
func (m *mailboxes) find(replyTo string) (*mailbox, *amqp.Error) {
	if replies, bytes := m.untaken(); replies >= maxUntakenReplies || bytes >= maxUntakenBytes {
		return nil, amqp.NewError(amqp.ResourceLimitExceeded, "too many replies are waiting; receive and settle them first")
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, address := range []string{replyTo, Address} {
		if box := m.byAddress[address]; box != nil {
			return box, nil
		}
	}
	if replyTo == "" {
		return nil, amqp.NewError(amqp.InvalidField, "a request needs a reply-to")
	}
	return nil, amqp.NewError(amqp.NotFound, fmt.Sprintf("no link of this connection receives from the reply-to %.100q; attach one first", replyTo))
}

func (m *mailboxes) put(box *mailbox, reply []byte) *amqp.Error {
	m.mu.Lock()
	defer m.mu.Unlock()
	box.total, box.largest = box.total+len(reply), max(box.largest, len(reply))
	return box.queue.Put(reply)
}

// untaken counts the replies that the client has yet to settle, and bounds their size from above.
func (m *mailboxes) untaken() (replies, bytes int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, box := range m.byAddress {
		waiting := box.queue.Len()
		if waiting == 0 {
			box.total, box.largest = 0, 0
		}
		replies, bytes = replies+waiting, bytes+min(box.total, waiting*box.largest)
	}
	return replies, bytes
}

// awaitTaken lets a client read its replies, which some would discard on a close.
func (m *mailboxes) awaitTaken(ctx context.Context, grace time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, grace)
	defer cancel()
	for replies, _ := m.untaken(); replies > 0 && ctx.Err() == nil; replies, _ = m.untaken() {
		time.Sleep(10 * time.Millisecond)
	}
}
