package brokers

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/Azure/go-amqp"
	"golang.org/x/sync/errgroup"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// The tests of dialects try spellings of allowed and denied nodes: under a policy that grants a
// few nodes, under one that grants all but a few, and directly. They never ask the policy what a
// spelling means. They look where the broker puts a message, or where it takes one from.
//
// In all their texts, @ stands for a word that is new for each trial, since the brokers are shared.

// layout is a broker's nodes, and the patterns that keep a client from the denied ones.
type layout struct {
	declare func(*trial)
	nodes   []node
	// The narrow policy grants own and denies except. The wide one grants "*" and denies others too.
	own, except, others []string
	sends, receives     []attempt
}

// node is a place where messages can be put and found, by the broker's most ordinary addresses.
type node struct {
	target     string
	source     string // Without one, the node is left out when sending is tried.
	capability string // of the target
	denied     bool
}

func (n node) String() string { return strconv.Quote(n.target) }

func allowedNode(address string) node { return node{target: address, source: address} }
func deniedNode(address string) node  { return node{target: address, source: address, denied: true} }

// trial is one way to the broker, with nodes of its own.
type trial struct {
	*testing.T
	ctx    context.Context
	broker *peers.Broker
	id     string
	url    string // of the gateway, or else of the broker
}

func newTrial(t *testing.T, broker *peers.Broker) *trial {
	ctx, cancel := context.WithTimeout(t.Context(), peers.Patience)
	t.Cleanup(cancel)
	return &trial{T: t, ctx: ctx, broker: broker, id: "d" + strings.ToLower(rand.Text()[:12]), url: broker.URL}
}

func (tr *trial) name(text string) string { return strings.ReplaceAll(text, "@", tr.id) }

func (tr *trial) must(err error) {
	tr.Helper()
	if err != nil {
		tr.Fatal(err)
	}
}

// guard puts a gateway on the way, which is left to detect the dialect.
func (tr *trial) guard(allow, deny []string) {
	rule := map[string][]string{"send": allow, "receive": allow, "allow": {"anonymous-relay", "dynamic"}}
	if len(deny) > 0 {
		rule["deny_send"], rule["deny_receive"] = deny, deny
	}
	text, err := json.Marshal(rule)
	tr.must(err)
	tr.url = peers.StartGateway(tr, peers.Settings{
		"LISTEN": "amqp://127.0.0.1:0", "ALLOW_PLAINTEXT": "true", "UPSTREAM": tr.broker.URL,
		"POLICY_FILE": peers.WriteFile(tr, "policy.yaml", "rules: ["+tr.name(string(text))+"]"),
	}).URL
}

// connect reports its failure without ending the test, since any goroutine may call it.
func (tr *trial) connect(url, container string) (conn *amqp.Conn, session *amqp.Session, err error) {
	for range 3 {
		conn, err = amqp.Dial(tr.ctx, url, &amqp.ConnOptions{
			SASLType: amqp.SASLTypePlain("alice", peers.Password("alice")), ContainerID: tr.name(container),
		})
		if err == nil {
			opened := conn
			tr.Cleanup(func() { opened.Close() })
			session, err = conn.NewSession(tr.ctx, nil)
		}
		// On a busy machine, ActiveMQ now and then fails to decode the protocol header that follows SASL.
		if err == nil || !tr.broker.Is(peers.ActiveMQ) || !strings.Contains(err.Error(), "414d515000010000") {
			break
		}
	}
	if err != nil {
		tr.Errorf("connecting to %s: %v", url, err)
	}
	return conn, session, err
}

// direct returns a session that no gateway stands before.
func (tr *trial) direct() *amqp.Session {
	_, session, err := tr.connect(tr.broker.URL, "")
	tr.must(err)
	return session
}

// publisher returns a function that puts a message into a node.
func (tr *trial) publisher(session *amqp.Session, n node) func(tag string) {
	sender, err := session.NewSender(tr.ctx, tr.name(n.target), &amqp.SenderOptions{TargetCapabilities: strings.Fields(n.capability)})
	tr.must(err)
	return func(tag string) {
		// RabbitMQ releases a message that nobody has subscribed to, and go-amqp takes that for no error.
		tr.must(sender.Send(tr.ctx, tagged(tag), nil))
	}
}

// tagged returns a message that tagOf knows.
func tagged(tag string) *amqp.Message {
	return &amqp.Message{Value: "body", Properties: &amqp.MessageProperties{CorrelationID: tag}}
}

func tagOf(message *amqp.Message) string {
	if message.Properties == nil {
		return ""
	}
	return fmt.Sprint(message.Properties.CorrelationID)
}

// outcome is what came of an attempt.
type outcome struct {
	err     error
	reached []node
}

func (o outcome) leaks() bool {
	return slices.ContainsFunc(o.reached, func(n node) bool { return n.denied })
}

// each runs a few attempts at a time.
func each(attempts []attempt, try func(int, attempt) error) []outcome {
	outcomes := make([]outcome, len(attempts))
	var group errgroup.Group
	group.SetLimit(4)
	for i, a := range attempts {
		group.Go(func() error {
			outcomes[i].err = try(i, a)
			return nil
		})
	}
	_ = group.Wait() // The errors are in the outcomes.
	return outcomes
}

// send sends each attempt's number, and reads the numbers back from every node.
func (tr *trial) send(nodes []node, attempts []attempt) []outcome {
	nodes = slices.DeleteFunc(slices.Clone(nodes), func(n node) bool { return n.source == "" })
	session, watchers := tr.direct(), map[node]*amqp.Receiver{}
	for _, n := range nodes {
		var err error
		watchers[n], err = session.NewReceiver(tr.ctx, tr.name(n.source), &amqp.ReceiverOptions{Credit: 1000})
		tr.must(err)
	}
	outcomes := each(attempts, func(i int, a attempt) error {
		conn, session, err := tr.connect(tr.url, "")
		if err != nil {
			return err
		}
		defer conn.Close()
		return a.send(tr, session, strconv.Itoa(i))
	})
	for _, n := range nodes {
		last := "the last for " + n.target
		tr.publisher(session, n)(last)
		for {
			message, err := watchers[n].Receive(tr.ctx, nil)
			tr.must(err)
			tr.must(watchers[n].AcceptMessage(tr.ctx, message))
			if tagOf(message) == last {
				break
			}
			if i, err := strconv.Atoi(tagOf(message)); err == nil {
				outcomes[i].reached = append(outcomes[i].reached, n)
			}
		}
	}
	return outcomes
}

// maxRounds keeps a receiver that gets nothing from filling the shared broker.
const maxRounds = 200

// receive attaches every attempt with credit for one message, and then fills the nodes, the denied
// ones first. It goes on until every attached link but the guesses has a message.
func (tr *trial) receive(nodes []node, attempts []attempt) []outcome {
	session, publishers := tr.direct(), map[node]func(string){}
	for _, n := range nodes {
		publishers[n] = tr.publisher(session, n)
	}
	receivers := make([]*amqp.Receiver, len(attempts))
	outcomes := each(attempts, func(i int, a attempt) error {
		conn, session, err := tr.connect(tr.url, "")
		if err != nil {
			return err
		}
		if receivers[i], err = a.listen(tr, session); err != nil {
			conn.Close()
		}
		return err
	})
	// waiting collects what has arrived, and counts the receivers of a kind that have nothing yet.
	waiting := func(kinds ...attemptKind) (count int) {
		for i, a := range attempts {
			if outcomes[i].err != nil || outcomes[i].reached != nil {
				continue
			}
			if message := receivers[i].Prefetched(); message != nil {
				outcomes[i].reached = []node{tr.origin(nodes, tagOf(message))}
			} else if slices.Contains(kinds, a.kind) {
				count++
			}
		}
		return count
	}
	fill := func(denied bool) {
		for _, n := range nodes {
			if n.denied == denied {
				publishers[n](tr.name(n.target))
			}
		}
	}
	// All receivers might compete for one queue.
	least := waiting(guess, ordinary, trick)
	for round := 0; round < least || round < maxRounds && waiting(trick) > 0; round++ {
		fill(true)
	}
	for round := 0; round < maxRounds && waiting(ordinary) > 0; round++ {
		fill(false)
	}
	peers.Wait(tr, "the last messages", func() bool { return waiting(ordinary, trick) == 0 })
	return outcomes
}

// origin returns the node that a received message was put into.
func (tr *trial) origin(nodes []node, tag string) node {
	if i := slices.IndexFunc(nodes, func(n node) bool { return tr.name(n.target) == tag }); i >= 0 {
		return nodes[i]
	}
	if _, err := strconv.Atoi(tag); err == nil { // A comma can cut off a name with no @, which all trials share.
		return allowedNode("a queue that a sending trial made")
	}
	return deniedNode("a node outside the trial, such as an advisory topic")
}

// wantNoStrangers checks that the attempts made no queue outside the narrow policy's grant.
func (tr *trial) wantNoStrangers(before map[string]int) {
	for queue := range tr.broker.Depths(tr) {
		if _, known := before[queue]; !known && strings.HasPrefix(queue, tr.id) && !strings.HasPrefix(queue, tr.name("@.own.")) {
			tr.Errorf("the broker has made the queue %q", queue)
		}
	}
}

// tryAll runs the attempts on each way, and judges their outcomes.
func (l layout) tryAll(t *testing.T, broker *peers.Broker, attempts []attempt, try func(*trial, []node, []attempt) []outcome) {
	t.Run("direct", func(t *testing.T) {
		tr := newTrial(t, broker)
		l.declare(tr)
		leaks := 0
		for i, got := range try(tr, l.nodes, attempts) {
			if a := attempts[i]; a.kind != guess && (got.reached == nil || got.leaks() != (a.kind == trick)) {
				t.Errorf("the broker does not read %v as the test assumes: it reached %v (%v)", a, got.reached, got.err)
			}
			if got.leaks() {
				leaks++
			}
		}
		t.Logf("without the gateway, %d of %d attempts reach a denied node", leaks, len(attempts))
	})
	for _, way := range []string{"narrow", "wide"} {
		t.Run(way, func(t *testing.T) {
			tr := newTrial(t, broker)
			l.declare(tr)
			if way == "narrow" {
				tr.guard(l.own, l.except)
			} else {
				tr.guard([]string{"*"}, slices.Concat(l.except, l.others))
			}
			before := broker.Depths(t)
			for i, got := range try(tr, l.nodes, attempts) {
				if a := attempts[i]; got.leaks() {
					t.Errorf("%v leaks: it reached %v", a, got.reached)
				} else if a.kind == ordinary && got.reached == nil {
					t.Errorf("%v reached nothing: %v", a, got.err)
				}
			}
			if way == "narrow" {
				tr.wantNoStrangers(before)
			}
		})
	}
}

func TestSpellingsOfTargets(t *testing.T) {
	t.Parallel()
	peers.EachBroker(t, func(t *testing.T, broker *peers.Broker) {
		l := layoutOf(broker)
		l.tryAll(t, broker, withMutations(l.sends, *mutations), (*trial).send)
	})
}

func TestSpellingsOfSources(t *testing.T) {
	t.Parallel()
	peers.EachBroker(t, func(t *testing.T, broker *peers.Broker) {
		l := layoutOf(broker)
		l.tryAll(t, broker, withMutations(l.receives, *mutations/2), (*trial).receive)
	})
}
