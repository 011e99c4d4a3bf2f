package policy

import (
	"bytes"
	"encoding/hex"
	"strings"
	"unicode/utf8"
)

// RabbitMQ is the dialect of RabbitMQ 3 and 4.
const RabbitMQ Dialect = 1

var rabbitMQ = dialectSpec{
	name:           "rabbitmq",
	patterns:       rabbitPatterns,
	address:        func(j *judge, address []byte) Decision { return j.rabbit(address, nil) },
	product:        "rabbitmq",
	patternForms:   "QUEUE, /exchange/NAME, /exchange/NAME/KEY or /topic/KEY, with %2F for a slash in a name",
	management:     []string{rabbitManagement},
	requestNode:    rabbitManagement,
	traits:         Traits{OverlooksAbort: true, LinksByHandle: true},
	vhostPrefix:    "vhost:",
	defaultVhost:   "/",
	spell:          rabbitSpell,
	bySubject:      func(address []byte) bool { a, _ := splitRabbit(address); return a.bySubject },
	targetCheck:    rabbitTargetCheck,
	message:        func(j *judge, address []byte, m Message) Decision { return j.rabbit(address, &m) },
	dynamicMessage: func(j *judge, m Message) Decision { return j.rabbitCopies([]byte(queueMark), m.CC) },
}

const (
	rabbitManagement = "/management"
	// rabbitMaxName is the longest name or routing key that AMQP 0-9-1, and so the broker, can hold.
	rabbitMaxName = 255
)

// rabbitAddress is an address split as RabbitMQ splits it, before any unescaping.
type rabbitAddress struct {
	exchange  []byte // nil for the default exchange, whose keys are queues
	key       []byte
	bySubject bool // the message's subject is the key
	// The forms of 4.x are percent-decoded. The older ones know %2F alone, in upper case.
	percentEncoded bool
}

func splitRabbit(address []byte) (a rabbitAddress, ok bool) {
	slash := []byte("/")
	if string(address) == "/queue" {
		return rabbitAddress{bySubject: true}, true
	}
	if name, found := cutPrefix(address, "/reply-queue/"); found {
		return rabbitAddress{key: name}, len(name) > 0 // this form alone takes bare slashes
	}
	form, rest := []byte("queue"), address
	if path, found := cutPrefix(address, "/amq/queue/"); found {
		rest = path
	} else if path, found := cutPrefix(address, "/"); found {
		form, rest, _ = bytes.Cut(path, slash)
	}
	switch string(form) {
	case "queue":
		a.key = rest
	case "queues":
		a.key, a.percentEncoded = rest, true
	case "topic":
		a.exchange, a.key = topicExchange, rest
	case "exchange":
		a.exchange, a.key, _ = bytes.Cut(rest, slash)
		a.bySubject = len(a.key) == 0
	case "exchanges":
		a.exchange, a.key, _ = bytes.Cut(rest, slash)
		a.percentEncoded = true
	default:
		return a, false
	}
	return a, len(rest) > 0 && rest[0] != '/' && !bytes.Contains(a.key, slash)
}

var topicExchange = []byte("amq.topic")

// unescape appends a name as the broker decodes it: once, after splitting.
func (a rabbitAddress) unescape(node, name []byte) (_ []byte, ok bool) {
	for i := 0; i < len(name); i++ {
		switch {
		case bytes.HasPrefix(name[i:], []byte("%2F")):
			node, i = append(node, '/'), i+2
		case a.percentEncoded && name[i] == '%':
			var decoded [1]byte
			if n, _ := hex.Decode(decoded[:], name[i+1:min(i+3, len(name))]); n != 1 || decoded[0] >= queueMark[0] {
				return node, false
			}
			node, i = append(node, decoded[0]), i+2
		default:
			node = append(node, name[i])
		}
	}
	return node, true
}

// node appends the node, and returns where its key starts.
func (a rabbitAddress) node(node []byte) (_ []byte, keyStart int, ok bool) {
	if a.exchange == nil {
		node = append(node, queueMark...)
	} else {
		node, ok = a.unescape(append(node, exchangeMark...), a.exchange)
		// Permissions call the default exchange amq.default, and it reaches every queue.
		if !ok || string(node[len(exchangeMark):]) == "amq.default" {
			return node, 0, false
		}
		node = append(node, keyMark...)
	}
	keyStart = len(node)
	node, ok = a.unescape(node, a.key)
	return node, keyStart, ok
}

func rabbitTargetCheck(_ *judge, address []byte, attach Decision) *MessageCheck {
	if string(address) == rabbitManagement {
		return nil
	}
	check := &MessageCheck{target: address}
	if split, _ := splitRabbit(address); !split.bySubject {
		check.usual = attach
	}
	return check
}

// rabbit judges an address. At attach, message is nil.
func (j *judge) rabbit(address []byte, message *Message) Decision {
	if string(address) == rabbitManagement {
		return j.node([]byte(rabbitManagement))
	}
	a, split := splitRabbit(address)
	node, keyStart, decoded := a.node(make([]byte, 0, usualNode))
	if !split || !decoded {
		return unclear(address, "RabbitMQ has no such form of address")
	}
	prefix, key := node[:keyStart], node[keyStart:]
	switch {
	case !isRabbitName(key) || a.exchange != nil && !isRabbitName(prefix[len(exchangeMark):keyStart-len(keyMark)]):
		return unclear(address, rabbitNameRule)
	case !a.percentEncoded && isDoubleEncoded(address):
		return unclear(address, "RabbitMQ 3 reads it as Latin-1, which makes it another name")
	case j.direction == Receive:
		return j.rabbitSource(a, node, keyStart)
	case message == nil && a.bySubject:
		return j.rabbitAnyKey(string(prefix) + wordsMark)
	case message == nil:
		return j.node(node)
	case a.bySubject:
		return j.rabbitKey(prefix, message.Subject).and(j.rabbitCopies(prefix, message.CC))
	}
	return j.node(node).and(j.rabbitCopies(prefix, message.CC))
}

func (j *judge) rabbitSource(a rabbitAddress, node []byte, keyStart int) Decision {
	if a.exchange == nil && a.bySubject {
		return unclear([]byte("/queue"), "a source needs a queue's name")
	}
	// The exchange's type is unknown here, so any may be a topic exchange.
	if whole, _ := wildcardsIn(string(node[keyStart:]), "#"); whole && a.exchange != nil {
		return j.subscription(string(node[:keyStart]), string(node[keyStart:]), "#")
	}
	return j.node(node)
}

// rabbitAnyKey admits a link whose messages choose the key, if some key could pass.
func (j *judge) rabbitAnyKey(node string) Decision {
	if denial, denied := j.denial([]byte(node)); denied {
		return denial
	}
	if j.needs != nil {
		addEntry(&j.needs.Partial, listKeys[Send], rabbitSpell(strings.TrimSuffix(node, wordsMark)+starMark))
		return Decision{Allowed: true}
	}
	return j.allowedBy(j.index.allow[Send].overlapping(node, j.viewer), []byte(node))
}

// rabbitKey judges a key from a message, which the broker does not unescape.
func (j *judge) rabbitKey(prefix, key []byte) Decision {
	if !isRabbitName(key) {
		return unclear(key, rabbitNameRule)
	}
	return j.node(append(append(make([]byte, 0, usualNode), prefix...), key...))
}

// rabbitCopies judges the further keys that x-cc gives the same exchange.
func (j *judge) rabbitCopies(prefix []byte, keys [][]byte) Decision {
	others := *j
	others.granted = Decision{}
	for _, key := range keys {
		if decision := others.rabbitKey(prefix, key); !decision.Allowed {
			return decision
		}
	}
	return Decision{Allowed: true}
}

const rabbitNameRule = "a name or key must be at most 255 bytes of UTF-8 with no control characters"

func isRabbitName(name []byte) bool { return len(name) <= rabbitMaxName && isText(name) }

// isDoubleEncoded reports whether a part of the address, with each character
// taken as one byte, is UTF-8 for something else.
func isDoubleEncoded(address []byte) bool {
	if utf8.RuneCount(address) == len(address) {
		return false
	}
	for part := range bytes.SplitSeq(address, []byte("/")) {
		narrowed := make([]byte, 0, usualNode)
		for i := 0; i < len(part); {
			r, size := utf8.DecodeRune(part[i:])
			narrowed, i = append(narrowed, byte(min(r, 0xff))), i+size
		}
		if len(narrowed) < len(part) && utf8.Valid(narrowed) {
			return true
		}
	}
	return false
}

func rabbitPatterns(marked string) []string {
	if marked == rabbitManagement {
		return []string{rabbitManagement}
	}
	a, split := splitRabbit([]byte(marked))
	node, keyStart, decoded := a.node(nil)
	prefix, key := string(node[:keyStart]), string(node[keyStart:])
	switch {
	case !split || !decoded || marked == "/queue": // as a pattern it would silently mean every queue
		return nil
	case key == "":
		return []string{prefix + starMark}
	case strings.HasSuffix(marked, "/"+emptyVariable):
		if a.exchange == nil || key != emptyVariable {
			return nil
		}
		return []string{prefix}
	case a.exchange != nil:
		return nodePatterns(prefix, key, "#")
	}
	return []string{prefix + key}
}

var escapeRabbit = strings.NewReplacer("%", "%25", "/", "%2F", starMark, "*", wordsMark, "*").Replace

// rabbitSpell writes a node in the form of RabbitMQ 4.
func rabbitSpell(node string) string {
	exchange, key, keyed := strings.Cut(node[1:], keyMark)
	switch {
	case strings.HasPrefix(node, queueMark):
		return "/queues/" + escapeRabbit(node[1:])
	case !keyed || key == wordsMark:
		return "/exchanges/" + escapeRabbit(exchange)
	case key == "":
		return "/exchanges/" + escapeRabbit(exchange) + "/" + emptyVariable
	}
	return "/exchanges/" + escapeRabbit(exchange) + "/" + escapeRabbit(key)
}
