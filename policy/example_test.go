package policy_test

import (
	"fmt"
	"log"

	"github.com/amqp-gw/amqp-gw/policy"
)

func Example() {
	rules, err := policy.Parse([]byte(`
rules:
  - name: ordering
    users: [alice, "svc-*"]
    send: ["orders.*"]
    deny_send: [orders.audit]
`))
	if err != nil {
		log.Fatal(err)
	}
	_, err = rules.Admit(policy.Client{User: "bob"})
	fmt.Println(err)

	grant, err := rules.Admit(policy.Client{User: "alice"})
	if err != nil {
		log.Fatal(err)
	}
	for _, address := range []string{"/queue/orders.new", "/amq/queue/orders.audit"} {
		decision, _ := grant.Link(policy.RabbitMQ, policy.Link{Direction: policy.Send, Address: address})
		fmt.Printf("%t, by %s: %s\n", decision.Allowed, decision.Rule, decision.Reason)
	}
	// Output:
	// the policy does not admit the user "bob"
	// true, by ordering: a send pattern matches
	// false, by ordering: the policy denies sending to "orders.audit"
}

func ExampleMessageCheck() {
	rules, err := policy.Parse([]byte(`rules: [{send: ["/exchange/events/${user}.*"]}]`))
	if err != nil {
		log.Fatal(err)
	}
	grant, err := rules.Admit(policy.Client{User: "alice"})
	if err != nil {
		log.Fatal(err)
	}
	// On this link, RabbitMQ takes each message's subject as the routing key.
	_, check := grant.Link(policy.RabbitMQ, policy.Link{Direction: policy.Send, Address: "/exchange/events"})
	fmt.Println(check.Message(policy.Message{Subject: []byte("alice.login")}).Allowed)
	fmt.Println(check.Message(policy.Message{Subject: []byte("bob.login")}).Reason)
	// Output:
	// true
	// no rule of the policy allows sending to "/exchange/events/bob.login"
}

func ExampleParse() {
	_, err := policy.Parse([]byte(`rules:
  - user: [alice]
    groups: []
`))
	fmt.Println(err)
	// Output:
	// line 2: unknown key "user"; did you mean "users"?
	// line 3: groups: an empty list could mean nobody or everybody; remove the rule for nobody, or the key for everybody
}

func ExampleDialect_Vhost() {
	fmt.Println(policy.RabbitMQ.Vhost("vhost:shop"), policy.RabbitMQ.Vhost("shop"), policy.Plain.Vhost("Shop:5671"))
	// Output: shop / shop
}

func ExampleGrant_Link() {
	rules, err := policy.Parse([]byte(`rules: [{receive: [news, "${user}.*"]}]`))
	if err != nil {
		log.Fatal(err)
	}
	grant, err := rules.Admit(policy.Client{User: "alice"})
	if err != nil {
		log.Fatal(err)
	}
	// Artemis keeps a durable subscription in a queue whose name the client chooses.
	for _, container := range []string{"alice", "bob"} {
		decision, _ := grant.Link(policy.Artemis, policy.Link{
			Direction: policy.Receive, Address: "news", Durable: true, Container: container, Name: "daily",
		})
		fmt.Println(decision.Reason)
	}
	// Output:
	// a receive pattern matches
	// no rule of the policy allows receiving from "bob.daily", the queue of this subscription
}

func ExamplePolicy_Check() {
	rules, err := policy.Parse([]byte(`rules: [{send: ["orders,invoices"]}]`))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(rules.Check(policy.RabbitMQ) == nil, rules.Check(policy.ActiveMQ) == nil)
	// Output: true false
}

func ExamplePolicy_Screen() {
	rules, err := policy.Parse([]byte(`rules: [{users: [alice], vhosts: [shop]}]`))
	if err != nil {
		log.Fatal(err)
	}
	// Before its open, a client's vhost is unknown.
	fmt.Println(rules.Screen(policy.Client{User: "alice"}))
	fmt.Println(rules.Screen(policy.Client{User: "bob"}))
	// Output:
	// <nil>
	// the policy does not admit the user "bob"
}
