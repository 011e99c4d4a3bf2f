package enforce

import (
	"slices"

	"github.com/amqp-gw/amqp-gw/policy"
)

// An ownedQueue is a RabbitMQ queue that belongs to the connection. It goes on filling and
// dead-lettering as it was set up to, so the requests that did that are kept for a reload to judge.
type ownedQueue struct {
	declaration *policy.Request            // nil if the broker made the queue for a dynamic link, or has yet to confirm it
	bindings    map[string]*policy.Request // by policy.RequestDecision.Binding
	consumed    bool                       // the broker has attached a receiver to it
	gone        bool                       // the last sweep found that the broker has deleted it
}

// sweepEvery is the number of new queues after which those that the broker has deleted are looked for.
const sweepEvery = 1024

// noteReceiver records that the broker has attached a link that receives from an address.
func (e *Enforcer) noteReceiver(address string) {
	if len(e.owned) > 0 {
		if q := e.owned[e.rules.Dialect.Queue(address)]; q != nil {
			q.consumed = true
		}
	}
}

// sweepOwned forgets the auto-delete queues that have lost their last receiver, or a client that makes one
// for each reply would reach maxMemory. Each lasts one sweep longer, since clients delete them all the same.
func (e *Enforcer) sweepOwned() {
	inUse := map[string]bool{}
	for s := range e.byBroker.all() {
		for l := range s.byBroker.all() {
			if l.direction == policy.Receive && len(l.termini) > 0 {
				inUse[e.rules.Dialect.Queue(l.termini[0].Address)] = true
			}
		}
	}
	for name, q := range e.owned {
		if q.gone {
			e.disown(name)
		} else if q.consumed && !inUse[name] && q.declaration != nil {
			q.gone = slices.Contains(q.declaration.Fields, policy.Field{Name: "auto_delete", Value: "true"})
		}
	}
}

// A change is what a request does to an owned queue, once the broker says that it has succeeded.
type change struct {
	queue   string
	renewal bool            // the request stood in for one, and changes nothing
	request *policy.Request // the declaration, or the request that made the binding which is being removed
	binding string          // empty for a declaration
}

func (c *change) cost() int {
	const placeCost = 16
	if c == nil {
		return placeCost
	}
	return placeCost + requestCost(c.request)
}

// requestCost is what a request that is kept counts toward maxMemory.
func requestCost(r *policy.Request) int {
	if r == nil {
		return 0
	}
	const entryCost = 64
	cost := 4*entryCost + 2*len(r.Path)
	for _, field := range slices.Concat(r.Fields, r.Arguments) {
		cost += entryCost + len(field.Name) + 2*len(field.Value)
	}
	return cost
}

// owns reports whether a queue belongs to the connection.
func (e *Enforcer) owns(queue string) bool {
	if q := e.owned[queue]; q != nil && q.declaration != nil {
		return true
	}
	address := "/queues/" + queue // The names that the broker makes up need no escaping.
	return e.dynamic[address] > 0 && e.rules.Dialect.Queue(address) == queue
}

// ownsAddress reports whether the node at an address belongs to the connection.
func (e *Enforcer) ownsAddress(address string) bool {
	return e.dynamic[address] > 0 || len(e.owned) > 0 && e.owns(e.rules.Dialect.Queue(address))
}

// ownedQueue returns the record of a queue, which it may have to make. The caller then calls chargeConnection.
func (e *Enforcer) ownedQueue(queue string) *ownedQueue {
	if e.owned == nil {
		e.owned = map[string]*ownedQueue{}
	}
	if e.owned[queue] == nil {
		e.owned[queue] = &ownedQueue{bindings: map[string]*policy.Request{}}
		e.memory += queueCost + len(queue)
	}
	return e.owned[queue]
}

const queueCost = 128

func (e *Enforcer) disown(queue string) {
	if q := e.owned[queue]; q != nil {
		e.memory -= queueCost + len(queue) + requestCost(q.declaration)
		for _, request := range q.bindings {
			e.memory -= requestCost(request)
		}
		delete(e.owned, queue)
	}
}

// noteRequest acts on a request that is about to pass. A client can keep a response from coming,
// so only what is to the client's advantage waits for one, and is returned.
func (e *Enforcer) noteRequest(request policy.Request, d policy.RequestDecision) (*change, error) {
	switch d.Effect {
	case policy.NoEffect:
		// Only "allow: [management]" or an audit passes a request that cannot be read. It may have bound an owned queue.
		if e.unread == nil && d.PastDeny.Reason != "" && e.rules.Dialect.RequestNeeds(request).Refused != "" {
			e.unread = &request
			return nil, e.chargeConnection(requestCost(e.unread))
		}
	case policy.Claims:
		e.ownedQueue(d.Queue) // A client need not wait for the answer before it binds the queue.
		return &change{queue: d.Queue, request: &request}, e.chargeConnection(0)
	case policy.Deletes:
		e.disown(d.Queue)
	case policy.Binds:
		if e.owned[d.Queue] != nil || e.owns(d.Queue) {
			q := e.ownedQueue(d.Queue)
			grown := requestCost(&request) - requestCost(q.bindings[d.Binding])
			q.bindings[d.Binding] = &request
			return nil, e.chargeConnection(grown)
		}
	case policy.Unbinds:
		if q := e.owned[d.Queue]; q != nil && q.bindings[d.Binding] != nil {
			return &change{queue: d.Queue, request: q.bindings[d.Binding], binding: d.Binding}, nil
		}
	}
	return nil, nil
}

// noteResponse makes a change if the broker's response confirms it.
func (e *Enforcer) noteResponse(c *change, response []byte) error {
	status, fields := readResponse(response)
	if c.binding != "" {
		// The client may have made the binding again meanwhile.
		if q := e.owned[c.queue]; status == "204" && q != nil && q.bindings[c.binding] == c.request {
			delete(q.bindings, c.binding)
			e.memory -= requestCost(c.request)
		}
		return nil
	}
	if status != "201" || !slices.Contains(fields, policy.Field{Name: "name", Value: c.queue, IsText: true}) ||
		!slices.Contains(fields, policy.Field{Name: "exclusive", Value: "true"}) {
		if q := e.owned[c.queue]; q != nil && q.declaration == nil && len(q.bindings) == 0 && !e.owns(c.queue) {
			e.disown(c.queue)
		}
		return nil
	}
	if denial := e.judgeAgain(e.rules.Grant, c.request); denial != nil && e.rules.Mode == Enforcing { // A reload came between.
		return e.denyConnection(denial)
	}
	if e.claims++; e.claims%sweepEvery == 0 {
		e.sweepOwned()
	}
	// An earlier queue of this name is gone. Its bindings stay on record, since they cannot be told from newer ones.
	q := e.ownedQueue(c.queue)
	grown := requestCost(c.request) - requestCost(q.declaration)
	q.declaration, q.consumed, q.gone = c.request, false, false
	return e.chargeConnection(grown)
}

// readResponse returns nothing of a response that it cannot read, which then confirms nothing.
func readResponse(response []byte) (status string, fields []policy.Field) {
	if properties, body, err := readManagement(response); err == nil {
		status, _ = textOf(properties.Subject)
		fields, _ = readFields(body, "")
	}
	return status, fields
}

// judgeOwned judges the owned queues under a grant.
func (e *Enforcer) judgeOwned(grant *policy.Grant) *Denial {
	for _, q := range e.owned {
		if denial := e.judgeAgain(grant, q.declaration); denial != nil {
			return denial
		}
		for _, request := range q.bindings {
			if denial := e.judgeAgain(grant, request); denial != nil {
				return denial
			}
		}
	}
	if len(e.owned) > 0 || len(e.dynamic) > 0 {
		return e.judgeAgain(grant, e.unread)
	}
	return nil
}

func (e *Enforcer) judgeAgain(grant *policy.Grant, request *policy.Request) *Denial {
	if request == nil || grant == nil {
		return nil
	}
	if d := grant.Request(e.rules.Dialect, *request); !d.Allowed {
		return requestDenial(*request, d.Decision)
	}
	return nil
}
