package main

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/policy"
)

type policyExplainCommand struct {
	Options policyOptions `embed:""`
	User    string        `placeholder:"NAME" help:"The client's name (default: an anonymous client)."`
	Group   []string      `placeholder:"NAME" sep:"none" help:"One of its groups; repeat for more."`
	From    netip.Addr    `placeholder:"IP" help:"Its source IP (default: one that no rule's \"from\" matches)."`
	Vhost   string        `placeholder:"NAME" help:"Its vhost (default: AMQP_GW_UPSTREAM_VHOST, or else / for rabbitmq, otherwise none)."`
	Send    *string       `placeholder:"ADDRESS" xor:"link" help:"Check a link that sends to this address."`
	Receive *string       `placeholder:"ADDRESS" xor:"link,message" help:"Check a link that receives from this address."`
	Subject *string       `placeholder:"TEXT" xor:"message" help:"With --send, check a message with this subject too."`

	Container   string   `placeholder:"ID" help:"Its container id, which JMS calls the client id."`
	Unsubscribe *string  `placeholder:"NAME" xor:"link" help:"Check unsubscribing from this durable JMS subscription. Without a client id, JMS adds |global to the name."`
	Request     *string  `placeholder:"\"METHOD PATH\"" xor:"link" help:"Check a request to RabbitMQ's /management, such as \"DELETE /queues/orders\"."`
	Field       []string `placeholder:"NAME=VALUE" sep:"none" help:"With --request, an entry of its body, such as exclusive=true; repeat for more."`
	Argument    []string `placeholder:"NAME=VALUE" sep:"none" help:"With --request, one of its arguments; repeat for more."`
	Owns        []string `placeholder:"QUEUE" sep:"none" help:"A RabbitMQ queue that belongs to the connection; repeat for more."`
}

type explanation struct {
	Allowed        bool     `json:"allowed"`
	Reason         string   `json:"reason"`
	Rule           string   `json:"rule,omitempty"`
	Dialect        string   `json:"dialect"`
	MatchingRules  []string `json:"matching_rules,omitempty"`
	Allow          []string `json:"allow,omitempty"`
	MaxConnections int      `json:"max_connections,omitempty"`
	MaxMessageSize uint64   `json:"max_message_size,omitempty"`
	MaxMessageRate int      `json:"max_message_rate,omitempty"`
	MaxSendRate    uint64   `json:"max_send_rate,omitempty"`
	ChecksMessages bool     `json:"checks_messages,omitempty"`
	PastDeny       string   `json:"past_deny,omitempty"`
}

func (c *policyExplainCommand) Run() error {
	if c.Subject != nil && c.Send == nil {
		return usageError("--subject needs --send")
	}
	if len(c.Field)+len(c.Argument) > 0 && c.Request == nil {
		return usageError("--field and --argument need --request")
	}
	path, dialect, err := c.Options.resolve()
	if err != nil {
		return err
	}
	if (c.Request != nil || c.Owns != nil) && dialect.RequestNode() == "" {
		return usageError("--request and --owns need --dialect " + policy.RabbitMQ.String())
	}
	rules, err := loadPolicy(path, dialect)
	if err != nil {
		return err
	}
	result := c.explain(rules, dialect)
	if c.Options.JSON {
		err = jsonOutput().Encode(result)
	} else {
		result.print(c.Options.Dialect == "")
		if rules.UsesSourceIPs() && !c.From.IsValid() {
			printWarnings([]string{`rules with "from" were left out, which may change the answer; give the client's source IP with --from`})
		}
	}
	if err == nil && !result.Allowed {
		return errors.New("the policy refuses this")
	}
	return err
}

func (c *policyExplainCommand) explain(rules *policy.Policy, dialect policy.Dialect) explanation {
	result := explanation{Dialect: dialect.String()}
	grant, err := rules.Admit(policy.Client{
		User: cmp.Or(c.User, auth.Anonymous().Name), Groups: c.Group, Address: c.From, Vhost: cmp.Or(c.Vhost, dialect.Vhost(dialect.Hostname(c.Options.vhost))),
		Container: c.Container,
	})
	if err != nil {
		result.Reason = err.Error()
		return result
	}
	result.MatchingRules, result.MaxConnections, result.MaxMessageSize = grant.Rules(), grant.MaxConnections(), grant.MaxMessageSize()
	result.MaxMessageRate, result.MaxSendRate = grant.MaxMessageRate(), grant.MaxSendRate()
	for feature := policy.Dynamic; feature <= policy.CBS; feature++ {
		if grant.Allows(feature) {
			result.Allow = append(result.Allow, feature.String())
		}
	}
	decision := policy.Decision{Allowed: true, Reason: "the client may connect"}
	var check *policy.MessageCheck
	switch {
	case c.Send != nil:
		decision, check = grant.Link(dialect, c.link(dialect, policy.Send, *c.Send))
	case c.Receive != nil:
		decision, _ = grant.Link(dialect, c.link(dialect, policy.Receive, *c.Receive))
	case c.Unsubscribe != nil:
		decision, _ = grant.Link(dialect, c.nullSource(*c.Unsubscribe))
	case c.Request != nil:
		decision, result.PastDeny = c.request(grant, dialect)
	}
	if check != nil && c.Subject != nil {
		decision = check.Message(policy.Message{Subject: []byte(*c.Subject)})
	}
	result.Allowed, result.Reason, result.Rule, result.ChecksMessages = decision.Allowed, decision.Reason, decision.Rule, check != nil
	return result
}

func (c *policyExplainCommand) owns(queue string) bool { return slices.Contains(c.Owns, queue) }

func (c *policyExplainCommand) link(dialect policy.Dialect, direction policy.Direction, address string) policy.Link {
	return policy.Link{Direction: direction, Address: address, Own: c.owns(dialect.Queue(address)), Followed: true}
}

// nullSource returns the link with which Qpid JMS unsubscribes.
func (c *policyExplainCommand) nullSource(name string) policy.Link {
	link := policy.Link{Direction: policy.Receive, NoAddress: true, Name: name, Container: c.Container, Followed: true}
	if strings.HasSuffix(name, "|global") {
		link.LinkCapabilities = []string{"shared", "global"}
	}
	return link
}

// request judges the two links that a request needs, and then the request.
func (c *policyExplainCommand) request(grant *policy.Grant, dialect policy.Dialect) (_ policy.Decision, pastDeny string) {
	for _, direction := range []policy.Direction{policy.Send, policy.Receive} {
		if decision, _ := grant.Link(dialect, c.link(dialect, direction, dialect.RequestNode())); !decision.Allowed {
			return decision, ""
		}
	}
	method, path, _ := strings.Cut(*c.Request, " ")
	d := grant.Request(dialect, policy.Request{
		Method: method, Path: path, Fields: requestFields(c.Field), Arguments: requestFields(c.Argument), Owns: c.owns,
	})
	if d.PastDeny.Rule != "" {
		pastDeny = d.PastDeny.Reason
	}
	return d.Decision, pastDeny
}

func requestFields(entries []string) (fields []policy.Field) {
	for _, entry := range entries {
		name, value, _ := strings.Cut(entry, "=")
		fields = append(fields, policy.Field{Name: name, Value: value, IsText: value != "true" && value != "false"})
	}
	return fields
}

func (e explanation) print(dialectAssumed bool) {
	verdict := "denied"
	if e.Allowed {
		verdict = "allowed"
	}
	fmt.Printf("%s: %s\n", verdict, printable(e.Reason))
	detail := func(shown bool, name, value string) {
		if shown {
			fmt.Printf("  %-17s %s\n", name+":", printable(value))
		}
	}
	detail(e.Rule != "", "rule", e.Rule)
	detail(e.PastDeny != "", "although", e.PastDeny)
	detail(e.MatchingRules != nil, "matching rules", strings.Join(e.MatchingRules, ", "))
	detail(e.Allow != nil, "allow", strings.Join(e.Allow, ", "))
	detail(e.MaxConnections > 0, "max_connections", fmt.Sprint(e.MaxConnections))
	detail(e.MaxMessageSize > 0, "max_message_size", humanize.IBytes(e.MaxMessageSize))
	detail(e.MaxMessageRate > 0, "max_message_rate", fmt.Sprint(e.MaxMessageRate, "/s"))
	detail(e.MaxSendRate > 0, "max_send_rate", humanize.IBytes(e.MaxSendRate)+"/s")
	detail(e.ChecksMessages, "messages", "each is checked too, for where its subject or x-cc would send it")
	detail(!dialectAssumed, "dialect", e.Dialect)
	detail(dialectAssumed, "dialect", e.Dialect+" (assumed; name your broker's with --dialect)")
}
