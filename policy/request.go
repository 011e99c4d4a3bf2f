package policy

import (
	"net/url"
	"slices"
	"strings"
)

// Request is a message to RabbitMQ's management node, which speaks HTTP over AMQP.
type Request struct {
	Method    string  // the message's subject
	Path      string  // its "to", as the client spelled it
	Fields    []Field // the entries of its body, except "arguments"
	Arguments []Field // the entries of those
	// Owns, if set, reports whether a queue belongs to the client's connection.
	Owns func(queue string) bool
}

// Field is an entry of a map in a [Request].
type Field struct {
	Name   string // empty if the key is not text
	Value  string // a string, or "true" or "false" for a boolean; otherwise empty
	IsText bool   // the value is a string
}

// RequestDecision is the answer about a [Request].
type RequestDecision struct {
	Decision
	// PastDeny, if it has a Rule, is the deny that only "allow: [management]" gets the request past.
	PastDeny Decision
	// Effect is what the request does to Queue if it succeeds.
	Effect Effect
	Queue  string
	// Binding is the same text for a request that adds a binding to Queue and one that removes it.
	Binding string
}

// Effect is what a request does to a queue that a connection may own.
type Effect int

// The effects.
const (
	NoEffect Effect = iota
	Claims          // The queue belongs to the connection if the broker answers that it is new and exclusive.
	Binds
	Unbinds
	Deletes
)

// RequestNode returns the address whose messages are judged by [Grant.Request], or "" if the dialect has none.
func (d Dialect) RequestNode() string {
	s, _ := d.spec()
	return s.requestNode
}

// Queue returns the name by which a [Request] knows the queue at an address, or "" if there is none.
// It reads only the form /queues/NAME, since a link to one of the older forms can create the queue.
func (d Dialect) Queue(address string) string {
	a, split := splitRabbit([]byte(address))
	if d.RequestNode() == "" || !split || !strings.HasPrefix(address, "/queues/") {
		return ""
	}
	if node, keyStart, decoded := a.node(nil); decoded {
		return string(node[keyStart:])
	}
	return ""
}

// requestLink judges a link to the request node. It needs no grant, since it can do nothing by itself.
func (j *judge) requestLink() Decision {
	if denial, denied := j.denial([]byte(j.dialect.requestNode)); denied {
		return denial
	}
	if j.grant.Allows(Management) {
		return j.feature(Management)
	}
	return j.admitted("each request on the link is checked")
}

// admitted allows what every admitted client may do.
func (j *judge) admitted(reason string) Decision {
	return Decision{Allowed: true, Rule: j.grant.policy.rules[j.viewer.rules[0]].name, Reason: reason}
}

// Request judges one request on a link to [Dialect.RequestNode].
func (g *Grant) Request(dialect Dialect, request Request) (d RequestDecision) {
	return g.request(dialect, request, nil)
}

func (g *Grant) request(dialect Dialect, request Request, needs *Needs) (d RequestDecision) {
	spec, _ := dialect.spec()
	if spec.requestNode == "" {
		d.Decision = refuse("management requests are not checked under the dialect " + spec.name)
		return d
	}
	j := requestJudge{judge: g.judge(dialect, spec, needs), owns: request.Owns}
	if operation, err := readRequest(request); err != nil {
		d.Decision = refuse("the request " + quote(request.Method+" "+request.Path) + " cannot be checked against the policy: " + err.Error())
	} else {
		d = j.operation(operation)
	}
	if !d.Allowed && g.Allows(Management) {
		d.PastDeny, d.Decision = d.Decision, j.feature(Management)
	}
	return d
}

// ownablePrefix is how RabbitMQ's clients begin the names that they make up for queues.
const ownablePrefix = "client.gen-"

type requestJudge struct {
	judge
	owns func(queue string) bool
}

func (j requestJudge) operation(o operation) (d RequestDecision) {
	switch o.verb {
	case renewToken:
		d.Decision = j.admitted("the broker checks that a new token is the same user's")
	case inspect:
		d.Decision = j.inspect(o.node)
	case purge:
		d.Decision = j.use(Receive, o.node)
	case declare:
		// An owned queue may be gone, and its name must not come back as a lasting queue.
		if j.owns = nil; o.exclusive && strings.HasPrefix(o.node.name, ownablePrefix) && j.grant.Allows(Dynamic) {
			// The broker refuses this if the queue exists and is not this connection's.
			d.Effect, j.owns = Claims, func(queue string) bool { return queue == o.node.name }
		}
		d.Decision = j.declare(o)
	case remove:
		d.Effect, d.Decision = Deletes, j.remove(o.node)
	case bind, unbind, listBindings:
		d.Effect, d.Binding = o.bindingEffect()
		d.Decision = needAll(j.use(Receive, o.other), j.use(Send, o.node), j.configure(o.node))
	}
	if o.node.exchange {
		return RequestDecision{Decision: d.Decision}
	}
	d.Queue = o.node.name
	return d
}

// needAll returns a deny if there is one, else any other refusal, else the first decision.
func needAll(decisions ...Decision) Decision {
	if i := slices.IndexFunc(decisions, func(d Decision) bool { return !d.Allowed && d.Rule != "" }); i >= 0 {
		return decisions[i]
	}
	return decisions[max(0, slices.IndexFunc(decisions, func(d Decision) bool { return !d.Allowed }))]
}

// inspect lets a client that may do anything with a queue see its settings and counts.
func (j requestJudge) inspect(queue place) Decision {
	if j.needs != nil && !j.owned(queue).Allowed {
		addEntry(&j.needs.Partial, "", rabbitSpell(string(queue.node())))
		return Decision{Allowed: true}
	}
	decisions := []Decision{j.use(Receive, queue), j.use(Send, queue), j.configure(queue)}
	if i := slices.IndexFunc(decisions, func(d Decision) bool { return d.Allowed }); i >= 0 {
		return decisions[i]
	}
	return needAll(decisions...)
}

// declare takes an argument that routes elsewhere for receiving here and sending there, as the broker does.
func (j requestJudge) declare(o operation) Decision {
	if o.routedBy == "" {
		return j.configure(o.node)
	}
	onward := needAll(j.use(Send, o.other), j.use(Receive, o.node))
	if !onward.Allowed {
		onward.Reason += ", which " + o.routedBy + " needs"
	}
	return needAll(j.configure(o.node), onward)
}

// remove lets any deny of the whole node protect it, since deleting takes its messages and stops its senders.
func (j requestJudge) remove(p place) Decision {
	decision := j.configure(p)
	for _, j.direction = range [...]Direction{Send, Receive} {
		if denial, denied := j.denial(p.node()); denied {
			denial.Reason += ", and therefore also denies deleting it"
			decision = needAll(decision, denial)
		}
	}
	return decision
}

// owned allows if the place is a queue of the connection's own.
func (j requestJudge) owned(p place) Decision {
	if p.exchange || p.everyKey || j.owns == nil || !j.owns(p.name) {
		return Decision{}
	}
	return j.feature(Dynamic)
}

func (j requestJudge) configure(p place) Decision {
	node, what := []byte(queueMark+p.name), "configuring the queue "+quote(p.name)
	if p.exchange {
		node, what = []byte(exchangeMark+p.name), "configuring the exchange "+quote(p.name)
	}
	rules := j.grant.policy.rules
	if id := j.index.denyConfigure.covering(node, j.viewer); id != noRule {
		return Decision{Rule: rules[id].name, Reason: "the policy denies " + what}
	}
	if owned := j.owned(p); owned.Allowed {
		return owned
	}
	id := j.index.configure.covering(node, j.viewer)
	if j.needs != nil {
		id = j.need("configure", node)
	}
	if id != noRule {
		return Decision{Allowed: true, Rule: rules[id].name, Reason: "a configure pattern matches"}
	}
	if !p.exchange && strings.HasPrefix(p.name, ownablePrefix) {
		what += `; with "allow: [dynamic]", a connection may declare an exclusive queue of its own`
	}
	return refuse("no rule of the policy allows " + what)
}

// use judges sending to a place, or receiving from it, as a link to it would be judged.
func (j requestJudge) use(direction Direction, p place) Decision {
	j.direction, j.granted = direction, j.owned(p)
	switch {
	case p.everyKey:
		if id := j.index.deny[direction].overlapping(string(p.node()), j.viewer); id != noRule {
			return Decision{Rule: j.grant.policy.rules[id].name,
				Reason: "the policy denies " + verbs[direction] + " some of " + quote(spell(p.node()))}
		}
		return j.allowance(p.node())
	case p.exchange:
		return j.address([]byte("/exchanges/"+url.PathEscape(p.name)+"/"+url.PathEscape(p.key)), nil)
	}
	return j.address([]byte("/queues/"+url.PathEscape(p.name)), nil)
}
