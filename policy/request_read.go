package policy

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
)

// This file reads a request as RabbitMQ's rabbit_amqp_management does. The broker takes more
// spellings: it normalizes the path as a URI, and lets one of two equal keys win. Only
// those that it cannot read in another way pass here.

type verb int

const (
	renewToken verb = iota
	inspect
	purge
	declare
	remove
	bind
	unbind
	listBindings
)

// An operation is what a request asks for.
type operation struct {
	verb      verb
	node      place  // what is declared, deleted or read; a binding's destination
	other     place  // a binding's source, or where an argument routes to
	routedBy  string // the name of that argument
	exclusive bool
	arguments bool // a binding has some
}

// A place is a queue, or an exchange with a routing key.
type place struct {
	exchange  bool
	name, key string
	everyKey  bool // of the exchange; without one, every queue
}

func wholeExchange(name string) place { return place{exchange: true, name: name, everyKey: true} }

func (p place) node() []byte {
	switch {
	case p.exchange && p.everyKey:
		return []byte(exchangeMark + p.name + keyMark + wordsMark)
	case p.exchange:
		return []byte(exchangeMark + p.name + keyMark + p.key)
	case p.everyKey:
		return []byte(queueMark + wordsMark)
	}
	return []byte(queueMark + p.name)
}

func (p place) check() error {
	switch {
	case !isRabbitName([]byte(p.name)) || !isRabbitName([]byte(p.key)):
		return errors.New(rabbitNameRule)
	case p.exchange && (p.name == "" || p.name == "amq.default"):
		return errors.New("it names the default exchange")
	case p.name == "" && !p.everyKey:
		return errors.New("a queue's name is empty")
	}
	return nil
}

// bindingEffect cannot tell apart bindings that differ only in their arguments, so none of those counts as removed.
func (o operation) bindingEffect() (_ Effect, binding string) {
	binding = fmt.Sprintf("%q %q %t", o.other.name, o.other.key, o.arguments)
	switch {
	case o.verb == bind:
		return Binds, binding
	case o.verb == unbind && !o.arguments:
		return Unbinds, binding
	}
	return NoEffect, ""
}

const (
	pathSegment  = `([\w.~%!$&'()*+,;=:@-]+)` // RFC 3986, section 3.3
	bindingValue = `([\w.~%-]*)`
	queryValue   = `([\w.~%*+-]*)`
)

var requestForms = []struct {
	form *regexp.Regexp // of the method, a space and the path
	verb verb
	read func(o *operation, parts []string, r Request) error
}{
	{regexp.MustCompile(`^PUT /auth/tokens$`), renewToken, nil},
	{regexp.MustCompile(`^GET /(queues)/` + pathSegment + `$`), inspect, readNode},
	{regexp.MustCompile(`^DELETE /(queues)/` + pathSegment + `/messages$`), purge, readNode},
	{regexp.MustCompile(`^PUT /(queues|exchanges)/` + pathSegment + `$`), declare, readNode},
	{regexp.MustCompile(`^DELETE /(queues|exchanges)/` + pathSegment + `$`), remove, readNode},
	{regexp.MustCompile(`^POST /bindings$`), bind, readBindingBody},
	{regexp.MustCompile(`^DELETE /bindings/src=` + bindingValue + `;dst([eq])=` + bindingValue + `;key=` + bindingValue + `;args=([\w-]*)$`), unbind, readBindingPath},
	{regexp.MustCompile(`^GET /bindings\?src=` + queryValue + `&dst([eq])=` + queryValue + `&key=` + queryValue + `$`), listBindings, readBindingPath},
}

func readRequest(r Request) (o operation, err error) {
	if len(r.Path) > maxAddress {
		return o, fmt.Errorf("its path is longer than the limit of %d bytes", maxAddress)
	}
	for _, f := range requestForms {
		parts := f.form.FindStringSubmatch(r.Method + " " + r.Path)
		switch o.verb = f.verb; {
		case parts == nil:
			continue
		case f.read == nil:
			return o, nil
		case f.verb != declare && f.verb != bind && len(r.Fields)+len(r.Arguments) > 0:
			return o, errors.New("it takes no body")
		}
		if err = f.read(&o, parts[1:], r); err == nil {
			err = o.node.check()
		}
		if err == nil && (o.other != place{} || o.routedBy != "") {
			err = o.other.check()
		}
		return o, err
	}
	return o, errors.New("the gateway knows no such method and path")
}

func readNode(o *operation, parts []string, r Request) error {
	name, err := url.PathUnescape(parts[1])
	if err != nil || name == "." || name == ".." {
		return errors.New("its path has a bad percent-encoding or a dot segment")
	}
	if o.node = (place{name: name}); parts[0] == "exchanges" {
		o.node = wholeExchange(name)
	}
	switch {
	case o.verb != declare:
		return nil
	case o.node.exchange:
		return readExchangeBody(o, r)
	}
	return readQueueBody(o, r)
}

func readBindingPath(o *operation, parts []string, _ Request) error {
	unescape := url.PathUnescape
	if o.verb == listBindings {
		unescape = url.QueryUnescape
	} else {
		o.arguments = parts[4] != ""
	}
	for i := range parts {
		var err error
		// In a query, the broker goes on to decode character references such as &#112;.
		if parts[i], err = unescape(parts[i]); err != nil || o.verb == listBindings && strings.Contains(parts[i], "&#") {
			return errors.New("its path has a bad percent-encoding or a character reference")
		}
	}
	o.other, o.node = place{exchange: true, name: parts[0], key: parts[3]}, place{name: parts[2]}
	if parts[1] == "e" {
		o.node = wholeExchange(parts[2])
	}
	return nil
}

func readBindingBody(o *operation, _ []string, r Request) error {
	fields, err := readFields(r.Fields, "field", []string{"source", "binding_key", "destination_queue", "destination_exchange"}, nil)
	if err != nil {
		return err
	}
	queue, toQueue := fields["destination_queue"]
	exchange, toExchange := fields["destination_exchange"]
	if toQueue == toExchange {
		return errors.New("a binding needs exactly one destination")
	}
	o.other, o.node = place{exchange: true, name: fields["source"], key: fields["binding_key"]}, place{name: queue}
	if toExchange {
		o.node = wholeExchange(exchange)
	}
	o.arguments = len(r.Arguments) > 0 // They only choose among the source's messages.
	return nil
}

const (
	deadLetterExchange = "x-dead-letter-exchange"
	deadLetterKey      = "x-dead-letter-routing-key"
	alternateExchange  = "alternate-exchange"
)

// These send no message anywhere but along bindings. A plugin or a later version can add others
// that do, so nothing else passes.
var (
	queueArguments = []string{
		"x-consumer-disconnected-timeout", "x-consumer-timeout", "x-dead-letter-strategy", "x-delayed-retry-max",
		"x-delayed-retry-min", "x-delayed-retry-type", "x-delivery-limit", "x-expires", "x-initial-cluster-size", "x-max-age",
		"x-max-in-memory-bytes", "x-max-in-memory-length", "x-max-length", "x-max-length-bytes", "x-max-priority",
		"x-message-ttl", "x-overflow", "x-queue-leader-locator", "x-queue-master-locator", "x-queue-mode", "x-queue-type",
		"x-queue-version", "x-quorum-initial-group-size", "x-quorum-target-group-size", "x-single-active-consumer",
		"x-stream-filter-size-bytes", "x-stream-max-segment-size-bytes",
	}
	exchangeArguments = []string{"hash-header", "hash-property", "x-recent-history-length"}
	exchangeTypes     = []string{
		"direct", "fanout", "headers", "topic", "x-consistent-hash", "x-delayed-message", "x-jms-topic",
		"x-local-random", "x-modulus-hash", "x-random", "x-recent-history",
	}
)

func readQueueBody(o *operation, r Request) error {
	if _, err := readFields(r.Fields, "field", nil, []string{"durable", "exclusive", "auto_delete"}); err != nil {
		return err
	}
	o.exclusive = slices.Contains(r.Fields, Field{Name: "exclusive", Value: "true"})
	arguments, err := readFields(r.Arguments, "argument", []string{deadLetterExchange, deadLetterKey}, queueArguments)
	if err != nil {
		return err
	}
	exchange, hasExchange := arguments[deadLetterExchange]
	key, hasKey := arguments[deadLetterKey]
	switch {
	case hasKey && !hasExchange:
		return errors.New(deadLetterKey + " needs " + deadLetterExchange)
	case !hasExchange:
		return nil
	case exchange == "": // The default exchange takes the key for a queue's name.
		o.other = place{name: key}
	default:
		o.other = place{exchange: true, name: exchange, key: key}
	}
	// Without a key of its own, a dead letter keeps those that its sender chose.
	o.other.everyKey, o.routedBy = !hasKey, deadLetterExchange
	return nil
}

func readExchangeBody(o *operation, r Request) error {
	fields, err := readFields(r.Fields, "field", []string{"type"}, []string{"durable", "auto_delete", "internal"})
	if err != nil {
		return err
	}
	arguments, err := readFields(r.Arguments, "argument", []string{alternateExchange, "x-delayed-type"}, exchangeArguments)
	if err != nil {
		return err
	}
	for _, kind := range []string{fields["type"], arguments["x-delayed-type"]} {
		if kind != "" && !slices.Contains(exchangeTypes, kind) {
			return errors.New("the gateway does not know the exchange type " + quote(kind))
		}
	}
	if name, given := arguments[alternateExchange]; given {
		o.other, o.routedBy = wholeExchange(name), alternateExchange
	}
	return nil
}

// readFields returns those of a map's entries that are wanted, which must be strings. Any other must be harmless.
func readFields(fields []Field, noun string, wanted, harmless []string) (map[string]string, error) {
	values := map[string]string{}
	for i, f := range fields {
		switch isWanted := slices.Contains(wanted, f.Name); {
		case !isWanted && !slices.Contains(harmless, f.Name):
			return nil, errors.New("the gateway does not know the " + noun + " " + quote(f.Name))
		case slices.ContainsFunc(fields[:i], func(earlier Field) bool { return earlier.Name == f.Name }):
			return nil, errors.New("the " + noun + " " + f.Name + " is given twice")
		case isWanted && !f.IsText:
			return nil, errors.New("the " + noun + " " + f.Name + " is not a string")
		case isWanted:
			values[f.Name] = f.Value
		}
	}
	return values, nil
}
