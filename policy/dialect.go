package policy

import (
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
)

// Dialect is the way in which a broker reads addresses. Under a value that is
// none of the constants, every link is refused.
type Dialect int

// dialects has a row for each dialect, whose own file holds its constant and all else about it.
var dialects = [...]dialectSpec{
	Plain:      plain,
	RabbitMQ:   rabbitMQ,
	Artemis:    artemis, // It calls itself apache-activemq-artemis, so it must be detected before ActiveMQ.
	ActiveMQ:   activeMQ,
	ServiceBus: serviceBus,
	BrokerJ:    brokerJ,
}

// dialectSpec describes a dialect. Without a name, patterns and address, the dialect is unknown.
type dialectSpec struct {
	name string
	// patterns returns the nodes that a marked pattern stands for, or nil if it names no address.
	patterns func(marked string) []string
	// address judges an address that is text of a fit length.
	address func(j *judge, address []byte) Decision

	product      string   // part of the product that the broker names, in lower case
	patternForms string   // what to write in place of a pattern that names no address
	management   []string // the patterns of the management nodes
	requestNode  string   // the management node whose requests are judged one by one
	traits       Traits
	// If vhostPrefix is set, the broker reads a hostname without it as defaultVhost.
	vhostPrefix, defaultVhost string

	// spell returns the pattern for a node, if that is not the name itself.
	spell func(node string) string
	// bySubject reports whether a message to an address is routed by its subject. It is set if the broker has an empty routing key.
	bySubject func(address []byte) bool
	// userNames returns what ${user} stands for in deny and in allow patterns, if not the name itself.
	userNames func(user string) (inDeny, inAllow string)
	// link judges what an attach can reach besides its address.
	link func(j *judge, link Link) Decision
	// nullSource judges a link that asks for a subscription by its name, if containers alone do not decide.
	nullSource func(j *judge, link Link) Decision
	// targetCheck returns a check if messages to this target can choose their destination.
	targetCheck func(j *judge, address []byte, attach Decision) *MessageCheck
	// message takes the place of address for a message, which is passed by value to keep it off the heap.
	message func(j *judge, address []byte, message Message) Decision
	// dynamicMessage judges where else a message to a dynamic node goes.
	dynamicMessage func(j *judge, message Message) Decision
}

// Traits are the habits of a broker that matter to a program which stands before it.
type Traits struct {
	OverlooksAbort bool // It may take an aborted delivery for a complete one.
	LinksByHandle  bool // It knows links by their handles alone, so two may share a name.
	JMSUserID      bool // It takes a user-id from the application property JMSXUserID too.
	// It takes a routing key from the application properties routing-key and routing_key.
	KeyInProperties bool
	// RecoversFromAbort says that it discards an aborted delivery and takes the next one on that link.
	// Without it, a broker might join the refused bytes to the next message.
	RecoversFromAbort bool
	// IgnoresHostname says that it has no vhosts, so the hostname in an open separates nothing.
	IgnoresHostname bool
	// GlobalSuffix ends the name of the queue that it makes for a global subscription.
	GlobalSuffix string
}

// spec returns the dialect's row. An unknown dialect gets one that has no functions.
func (d Dialect) spec() (_ *dialectSpec, known bool) {
	if d >= 0 && int(d) < len(dialects) {
		if s := &dialects[d]; s.name != "" && s.patterns != nil && s.address != nil {
			return s, true
		}
	}
	return &dialectSpec{name: "Dialect(" + strconv.Itoa(int(d)) + ")"}, false
}

// String returns the name that [ParseDialect] reads.
func (d Dialect) String() string {
	s, _ := d.spec()
	return s.name
}

// Traits returns the habits of the dialect's brokers.
func (d Dialect) Traits() Traits {
	s, _ := d.spec()
	return s.traits
}

// DialectNames returns the names that [ParseDialect] reads, in the order of the constants.
func DialectNames() (names []string) {
	for d := range Dialect(len(dialects)) {
		names = append(names, d.String())
	}
	return names
}

// ParseDialect reads one of [DialectNames], in any case. Beside an error it returns no valid dialect.
func ParseDialect(name string) (Dialect, error) {
	d := Dialect(slices.Index(DialectNames(), strings.ToLower(strings.TrimSpace(name))))
	if _, known := d.spec(); !known {
		return d, fmt.Errorf("unknown dialect %q; %s", name, suggest(name, DialectNames()))
	}
	return d, nil
}

// DetectDialect returns the dialect for the "product" property of a broker's
// open, or Plain. Service Bus names no product, so it is never detected.
func DetectDialect(product string) Dialect {
	product = strings.ToLower(product)
	for d := range dialects {
		if part := dialects[d].product; part != "" && strings.Contains(product, part) {
			return Dialect(d)
		}
	}
	return Plain
}

// Vhost returns the vhost that a broker takes from the hostname in the open it
// is sent. RabbitMQ reads "vhost:name", and anything else as its default, which
// is given as "/". For the others it is the host, in lower case and without a port.
//
// The client chooses the hostname, and the readings differ. Where the dialect
// is learned from the broker's open, admit the client only after that.
func (d Dialect) Vhost(hostname string) string {
	if s, _ := d.spec(); s.vhostPrefix != "" {
		if name, named := strings.CutPrefix(hostname, s.vhostPrefix); named {
			return name
		}
		return s.defaultVhost
	}
	if HasVhostPrefix(hostname) {
		return hostname
	}
	if host, port, err := net.SplitHostPort(hostname); err == nil {
		if _, err := strconv.ParseUint(port, 10, 16); err == nil {
			hostname = host
		}
	}
	return strings.TrimSuffix(strings.ToLower(hostname), ".")
}

// Hostname returns the hostname by which an open names a vhost to a broker.
// It leaves alone a vhost that is empty, or is spelled that way already.
func (d Dialect) Hostname(vhost string) string {
	if s, _ := d.spec(); vhost != "" && !strings.HasPrefix(vhost, s.vhostPrefix) {
		return s.vhostPrefix + vhost
	}
	return vhost
}

// HasVhostPrefix reports whether a hostname names a vhost in some dialect's own spelling, such as "vhost:name".
func HasVhostPrefix(hostname string) bool {
	return slices.ContainsFunc(dialects[:], func(s dialectSpec) bool {
		return s.vhostPrefix != "" && strings.HasPrefix(hostname, s.vhostPrefix)
	})
}
