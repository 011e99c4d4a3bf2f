package main

import (
	"cmp"
	"fmt"

	"github.com/Azure/go-amqp"
	rabbit "github.com/rabbitmq/rabbitmq-amqp-go-client/pkg/rabbitmqamqp"
)

type command struct {
	Op      string
	Dial    dial
	Address string
	Message message
	Source  struct{ Offset *uint64 }
	Node    node
	Binding binding
}

type reply struct {
	Fault   string
	Failure *failure
	Address string
	Message message
}

type dial struct{ URL, CAFile, User, Password, Hostname, ContainerID string }

type failure struct{ Condition, Description string }

type node struct {
	Name, Type, DeadLetterExchange string
	Exclusive                      bool
}

type binding struct{ Exchange, Queue, Key string }

type message struct {
	Body                             string
	Binary                           bool
	To, Subject, ReplyTo             string
	MessageID, CorrelationID, UserID string
	Properties                       map[string]string
}

func (m message) toAMQP() *amqp.Message {
	out := rabbit.NewMessage([]byte(m.Body))
	p := &amqp.MessageProperties{To: orNil(m.To), Subject: orNil(m.Subject), ReplyTo: orNil(m.ReplyTo)}
	if m.MessageID != "" {
		p.MessageID = m.MessageID
	}
	if m.CorrelationID != "" {
		p.CorrelationID = m.CorrelationID
	}
	if m.UserID != "" {
		p.UserID = []byte(m.UserID)
	}
	out.Properties, out.ApplicationProperties = p, map[string]any{}
	for name, value := range m.Properties {
		out.ApplicationProperties[name] = value
	}
	return out
}

func orNil(text string) *string {
	if text == "" {
		return nil
	}
	return &text
}

func fromAMQP(in *amqp.Message) message {
	p := cmp.Or(in.Properties, &amqp.MessageProperties{})
	text := func(field *string) string { return *cmp.Or(field, new("")) }
	m := message{
		Body: string(in.GetData()), Binary: true, To: text(p.To), Subject: text(p.Subject), ReplyTo: text(p.ReplyTo),
		UserID: string(p.UserID), Properties: map[string]string{},
	}
	m.MessageID, _ = p.MessageID.(string)
	m.CorrelationID, _ = p.CorrelationID.(string)
	for name, value := range in.ApplicationProperties {
		m.Properties[name] = fmt.Sprint(value)
	}
	return m
}
