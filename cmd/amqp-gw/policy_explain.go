package main

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/policy"
)

type policyExplainCommand struct {
	Options policyOptions `embed:""`
	User    string        `placeholder:"NAME" help:"The client's name (default: an anonymous client)."`
	Group   []string      `placeholder:"NAME" sep:"none" help:"One of its groups; repeat for more."`
	From    netip.Addr    `placeholder:"IP" help:"Its IP address (default: one that no rule's \"from\" matches)."`
	Vhost   string        `placeholder:"NAME" help:"Its vhost (default: / for rabbitmq, otherwise none)."`
	Send    *string       `placeholder:"ADDRESS" xor:"link" help:"Judge a link that sends to this address."`
	Receive *string       `placeholder:"ADDRESS" xor:"link,message" help:"Judge a link that receives from this address."`
	Subject *string       `placeholder:"TEXT" xor:"message" help:"With --send, judge a message with this subject too."`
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
	ChecksMessages bool     `json:"checks_messages,omitempty"`
}

func (c *policyExplainCommand) Run() error {
	if c.Subject != nil && c.Send == nil {
		return usageError("--subject needs --send")
	}
	path, dialect, err := c.Options.resolve()
	if err != nil {
		return err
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
	}
	if err == nil && !result.Allowed {
		return errors.New("the policy refuses this")
	}
	return err
}

func (c *policyExplainCommand) explain(rules *policy.Policy, dialect policy.Dialect) explanation {
	result := explanation{Dialect: dialect.String()}
	grant, err := rules.Admit(policy.Client{
		User: cmp.Or(c.User, auth.Anonymous().Name), Groups: c.Group, Address: c.From, Vhost: cmp.Or(c.Vhost, dialect.Vhost("")),
	})
	if err != nil {
		result.Reason = err.Error()
		return result
	}
	result.MatchingRules, result.MaxConnections, result.MaxMessageSize = grant.Rules(), grant.MaxConnections(), grant.MaxMessageSize()
	for feature := policy.Dynamic; feature <= policy.Management; feature++ {
		if grant.Allows(feature) {
			result.Allow = append(result.Allow, feature.String())
		}
	}
	decision := policy.Decision{Allowed: true, Reason: "the client may connect"}
	var check *policy.MessageCheck
	if c.Send != nil {
		decision, check = grant.Link(dialect, policy.Link{Direction: policy.Send, Address: *c.Send})
	} else if c.Receive != nil {
		decision, _ = grant.Link(dialect, policy.Link{Direction: policy.Receive, Address: *c.Receive})
	}
	if check != nil && c.Subject != nil {
		decision = check.Message(policy.Message{Subject: []byte(*c.Subject)})
	}
	result.Allowed, result.Reason, result.Rule, result.ChecksMessages = decision.Allowed, decision.Reason, decision.Rule, check != nil
	return result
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
	detail(e.MatchingRules != nil, "matching rules", strings.Join(e.MatchingRules, ", "))
	detail(e.Allow != nil, "allow", strings.Join(e.Allow, ", "))
	detail(e.MaxConnections > 0, "max_connections", fmt.Sprint(e.MaxConnections))
	detail(e.MaxMessageSize > 0, "max_message_size", humanize.IBytes(e.MaxMessageSize))
	detail(e.ChecksMessages, "messages", "each is checked too, for where its subject or x-cc would send it")
	detail(!dialectAssumed, "dialect", e.Dialect)
	detail(dialectAssumed, "dialect", e.Dialect+" (assumed; name your broker's with --dialect)")
}
