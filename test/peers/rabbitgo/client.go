package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/url"
	"os"
	"strings"

	"github.com/Azure/go-amqp"
	rabbit "github.com/rabbitmq/rabbitmq-amqp-go-client/pkg/rabbitmqamqp"
)

type client struct {
	conn       *rabbit.AmqpConnection
	publishers map[string]*rabbit.Publisher
	consumers  map[string]*rabbit.Consumer
	bindings   map[binding]string // the path by which each is removed
}

func newClient() *client {
	return &client{publishers: map[string]*rabbit.Publisher{}, consumers: map[string]*rabbit.Consumer{}, bindings: map[binding]string{}}
}

func (c *client) run(ctx context.Context, cmd command) (r reply, err error) {
	switch cmd.Op {
	case "connect":
		err = c.connect(ctx, cmd.Dial)
	case "send":
		err = c.send(ctx, cmd.Address, cmd.Message)
	case "listen", "listenTo":
		r.Address, err = cmd.Address, c.listen(ctx, cmd.Address, cmd.Source.Offset)
	case "receive":
		r.Message, err = c.receive(ctx, cmd.Address)
	case "renewToken":
		err = c.conn.RefreshToken(ctx, cmd.Dial.Password)
	case "close":
		err = c.conn.Close(ctx)
	default:
		r.Address, err = c.manage(ctx, cmd)
	}
	return r, err
}

func (c *client) connect(ctx context.Context, d dial) (err error) {
	options := &rabbit.AmqpConnOptions{
		ContainerID:           d.ContainerID,
		SASLType:              amqp.SASLTypePlain(d.User, d.Password),
		RecoveryConfiguration: &rabbit.RecoveryConfiguration{ActiveRecovery: false},
	}
	if d.User == "" {
		options.OAuth2Options = &rabbit.OAuth2Options{Token: d.Password}
	}
	if d.CAFile != "" {
		roots, err := os.ReadFile(d.CAFile)
		if err != nil {
			return err
		}
		// Without a name, the client would look for "vhost:/" in the certificate.
		options.TLSConfig = &tls.Config{ServerName: "localhost", RootCAs: x509.NewCertPool()}
		options.TLSConfig.RootCAs.AppendCertsFromPEM(roots)
	}
	c.conn, err = rabbit.Dial(ctx, d.URL+"/"+url.PathEscape(strings.TrimPrefix(d.Hostname, "vhost:")), options)
	return err
}

// target undoes what the client does: it takes names, and makes the address itself.
func target(address string) (rabbit.ITargetAddress, error) {
	parts := append(strings.SplitN(address, "/", 4), "", "", "")
	name, nameErr := url.PathUnescape(parts[2])
	key, keyErr := url.PathUnescape(parts[3])
	switch readable := cmp.Or(nameErr, keyErr) == nil; {
	case address == "":
		return nil, nil
	case readable && parts[1] == "queues":
		return &rabbit.QueueAddress{Queue: name}, nil
	case readable && parts[1] == "exchanges":
		return &rabbit.ExchangeAddress{Exchange: name, Key: key}, nil
	}
	return nil, fmt.Errorf("%w use the address %q", errUnsupported, address)
}

func (c *client) send(ctx context.Context, address string, m message) error {
	if c.publishers[address] == nil {
		destination, err := target(address)
		if err != nil {
			return err
		}
		if c.publishers[address], err = c.conn.NewPublisher(ctx, destination, nil); err != nil {
			return err
		}
	}
	result, err := c.publishers[address].Publish(ctx, m.toAMQP())
	if err != nil {
		delete(c.publishers, address)
		return err
	}
	if rejected, ok := result.Outcome.(*rabbit.StateRejected); ok && rejected.Error != nil {
		return rejected.Error
	}
	if _, accepted := result.Outcome.(*rabbit.StateAccepted); !accepted {
		return fmt.Errorf("the outcome is %T", result.Outcome)
	}
	return nil
}

func (c *client) listen(ctx context.Context, address string, offset *uint64) (err error) {
	if c.consumers[address] != nil && offset == nil {
		return nil
	}
	source, err := target(address)
	queue, ok := source.(*rabbit.QueueAddress)
	if !ok {
		return cmp.Or(err, fmt.Errorf("%w receive from %q", errUnsupported, address))
	}
	var options rabbit.IConsumerOptions = &rabbit.ConsumerOptions{InitialCredits: 1}
	if offset != nil {
		options = &rabbit.StreamConsumerOptions{InitialCredits: 1, Offset: &rabbit.OffsetValue{Offset: *offset}}
	}
	c.consumers[address], err = c.conn.NewConsumer(ctx, queue.Queue, options)
	return err
}

func (c *client) receive(ctx context.Context, address string) (message, error) {
	if err := c.listen(ctx, address, nil); err != nil {
		return message{}, err
	}
	delivery, err := c.consumers[address].Receive(ctx)
	if err != nil {
		delete(c.consumers, address)
		return message{}, err
	}
	return fromAMQP(delivery.Message()), delivery.Accept(ctx)
}

// manage returns the name of a queue that it declared.
func (c *client) manage(ctx context.Context, cmd command) (name string, err error) {
	management, n, b := c.conn.Management(), cmd.Node, cmd.Binding
	switch cmd.Op {
	case "declareQueue":
		queue, err := management.DeclareQueue(ctx, n.queue())
		if err != nil {
			return "", err
		}
		return queue.Name(), nil
	case "declareExchange":
		_, err = management.DeclareExchange(ctx, &rabbit.CustomExchangeSpecification{Name: n.Name, ExchangeTypeName: n.Type})
	case "purgeQueue":
		_, err = management.PurgeQueue(ctx, n.Name)
	case "deleteQueue":
		err = management.DeleteQueue(ctx, n.Name)
	case "deleteExchange":
		err = management.DeleteExchange(ctx, n.Name)
	case "bind":
		c.bindings[b], err = management.Bind(ctx, &rabbit.ExchangeToQueueBindingSpecification{
			SourceExchange: b.Exchange, DestinationQueue: b.Queue, BindingKey: b.Key,
		})
	case "unbind":
		if c.bindings[b] == "" {
			return "", fmt.Errorf("%w remove a binding of another connection's", errUnsupported)
		}
		err = management.Unbind(ctx, c.bindings[b])
	default:
		err = fmt.Errorf("%w %s", errUnsupported, cmd.Op)
	}
	return "", err
}

func (n node) queue() rabbit.IQueueSpecification {
	switch {
	case n.Type == "quorum":
		return &rabbit.QuorumQueueSpecification{Name: n.Name}
	case n.Type == "stream":
		return &rabbit.StreamQueueSpecification{Name: n.Name}
	case n.Name == "":
		return &rabbit.AutoGeneratedQueueSpecification{IsExclusive: n.Exclusive, IsAutoDelete: n.Exclusive}
	}
	return &rabbit.ClassicQueueSpecification{
		Name: n.Name, IsExclusive: n.Exclusive, IsAutoDelete: n.Exclusive, DeadLetterExchange: n.DeadLetterExchange,
	}
}
