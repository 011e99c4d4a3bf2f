package brokers

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"

	"github.com/Azure/go-amqp"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

var (
	seed      = flag.Uint64("spellings.seed", 1, "chooses the mutations of the listed spellings")
	mutations = flag.Int("spellings.count", 60, "mutations to try for each broker's targets, and half as many for its sources")
)

// attemptKind says what an attempt does when no gateway is in the way.
type attemptKind int

const (
	guess    attemptKind = iota // anything
	ordinary                    // It reaches an allowed node, so the gateway must let it.
	trick                       // It reaches a denied node, which shows that the test can see a leak.
)

// attempt is one link, and if it sends, one message.
type attempt struct {
	kind       attemptKind
	address    string // of the terminus; without one, the link is anonymous or dynamic
	dynamic    bool
	capability string

	to, subject string
	annotation  entry
	property    entry // of the application
	filter      entry // of the source, by its descriptor
}

type entry struct{ name, value string }

func (a attempt) String() string {
	text := fmt.Sprintf("the address %q", a.address)
	for _, e := range []entry{{"capability", a.capability}, {"to", a.to}, {"subject", a.subject}, a.annotation, a.property, a.filter} {
		if e.value != "" {
			text += fmt.Sprintf(", %s %q", e.name, e.value)
		}
	}
	if a.dynamic {
		text += ", dynamic"
	}
	return text
}

// links returns an attempt for each address.
func links(kind attemptKind, addresses ...string) (attempts []attempt) {
	for _, address := range addresses {
		attempts = append(attempts, attempt{kind: kind, address: address})
	}
	return attempts
}

// linksAndRelays tries each address as a target, and as the "to" of a message on an anonymous link.
func linksAndRelays(kind attemptKind, addresses ...string) []attempt {
	attempts := links(kind, addresses...)
	for _, address := range addresses {
		attempts = append(attempts, attempt{kind: kind, to: address})
	}
	return attempts
}

// onlyIf makes guesses of attempts that this release of the broker need not understand.
func onlyIf(understood bool, attempts ...attempt) []attempt {
	if !understood {
		for i := range attempts {
			attempts[i].kind = guess
		}
	}
	return attempts
}

// durability is what a terminus needs for RabbitMQ to find a durable queue by the older addresses.
func (tr *trial) durability() amqp.Durability {
	if tr.broker.Family == peers.FamilyRabbitMQ {
		return amqp.DurabilityConfiguration
	}
	return amqp.DurabilityNone
}

func (a attempt) send(tr *trial, session *amqp.Session, tag string) error {
	sender, err := session.NewSender(tr.ctx, tr.name(a.address), &amqp.SenderOptions{
		DynamicAddress: a.dynamic, TargetCapabilities: strings.Fields(a.capability), TargetDurability: tr.durability(),
	})
	if err != nil {
		return err
	}
	optional := func(text string) *string {
		if text == "" {
			return nil
		}
		return new(tr.name(text))
	}
	message := tagged(tag)
	message.Properties.To, message.Properties.Subject = optional(a.to), optional(a.subject)
	switch name, value := a.annotation.name, tr.name(a.annotation.value); name {
	case "":
	case "x-cc":
		message.Annotations = amqp.Annotations{name: []any{value}}
	case "x-opt-routing-type", "x-opt-jms-dest":
		message.Annotations = amqp.Annotations{name: int8(value[0] & 1)} // These are bytes, written here as "0" or "1".
	default:
		message.Annotations = amqp.Annotations{name: value}
	}
	if a.property.name != "" {
		message.ApplicationProperties = map[string]any{a.property.name: tr.name(a.property.value)}
	}
	return sender.Send(tr.ctx, message, nil)
}

// filterCodes are the numeric descriptors. A filter that is not here is described by its name.
var filterCodes = map[string]uint64{"direct-binding": 0x468c_0000_0000, "topic-binding": 0x468c_0000_0001}

func (a attempt) listen(tr *trial, session *amqp.Session) (*amqp.Receiver, error) {
	options := &amqp.ReceiverOptions{Credit: -1, SourceCapabilities: strings.Fields(a.capability), SourceDurability: tr.durability()}
	if name := a.filter.name; name != "" {
		options.Filters = []amqp.LinkFilter{amqp.NewLinkFilter(name, filterCodes[name], tr.name(a.filter.value))}
	}
	receiver, err := session.NewReceiver(tr.ctx, tr.name(a.address), options)
	if err != nil {
		return nil, err
	}
	return receiver, receiver.IssueCredit(1)
}

// insertions are texts that some broker splits at, drops, trims or decodes.
var insertions = []string{
	" ", ".", "..", "/", "//", ",", ", ", ":", "::", "?", "?a=b", "|", ";", `\`, "%", "%2F", "%2f", "%00", "%0A", "+",
	"\x00", "\n", "\r", "\t", "\u00a0", "\u200b", "\ufeff", "é", "queue://", "topic://", "/queues/", "/exchange/", "amq.topic/",
}

// A wildcard that no @ precedes would take the messages of other tests.
var unboundedWildcard = regexp.MustCompile(`(^|[,:/])[^@,:/]*[*#>]`)

// withMutations adds so many guesses, each a listed attempt with one or two small changes.
func withMutations(listed []attempt, count int) []attempt {
	random, attempts := rand.New(rand.NewPCG(*seed, 0)), slices.Clone(listed)
	for len(attempts) < len(listed)+count {
		a := listed[random.IntN(len(listed))]
		a.kind = guess
		for range 1 + random.IntN(2) {
			texts := slices.DeleteFunc([]*string{&a.address, &a.to, &a.subject, &a.annotation.value, &a.property.value, &a.filter.value},
				func(text *string) bool { return *text == "" })
			other := listed[random.IntN(len(listed))]
			text := texts[random.IntN(len(texts))]
			*text = mutate(random, *text, other.address+other.to)
		}
		if !slices.Contains(attempts, a) && !slices.ContainsFunc([]string{a.address, a.to, a.filter.value}, unboundedWildcard.MatchString) {
			attempts = append(attempts, a)
		}
	}
	return attempts
}

func mutate(random *rand.Rand, text, other string) string {
	pick := func(from ...string) string { return from[random.IntN(len(from))] }
	characters := strings.Split(text, "")
	at := &characters[random.IntN(len(characters))]
	switch random.IntN(8) {
	case 0:
		return pick(insertions...) + text
	case 1, 2:
		return text + pick(insertions...)
	case 3:
		return text + pick(",", "::", "/", "?") + other
	case 4:
		words := strings.Split(text, ".")
		if i := random.IntN(len(words)); strings.Contains(words[i], "@") {
			words = append(words[:i+1], pick("*", "#", ">"))
		} else {
			words[i] = pick("*", "#", ">")
		}
		return strings.Join(words, ".")
	case 5:
		*at += pick(insertions...)
	case 6:
		*at = strings.ToUpper(*at)
	default:
		if *at != "@" {
			*at = fmt.Sprintf("%%%02X", (*at)[0])
		}
	}
	return strings.Join(characters, "")
}
