package memqueue

import (
	"context"
	"crypto/subtle"
	"errors"
	"net"
	"strings"
	"sync"
	"time"

	"github.com/amqp-gw/amqp-gw/header"
	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/amqp/endpoint"
	"github.com/amqp-gw/amqp-gw/internal/stream"
	"github.com/amqp-gw/amqp-gw/saslframe"
)

const (
	handshakeTimeout  = 30 * time.Second
	maxHandshakeFrame = 64 << 10
	lingerTimeout     = time.Second
)

// Serve serves a listener's connections until ctx ends or the listener fails, and closes them all.
func (b *Broker) Serve(ctx context.Context, listener net.Listener) error {
	var serving sync.WaitGroup
	defer serving.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { listener.Close() })
	for ctx.Err() == nil {
		conn, err := listener.Accept()
		if err == nil {
			serving.Go(func() { b.ServeConn(ctx, conn) })
		} else if ctx.Err() == nil {
			return err
		}
	}
	return nil
}

// ServeConn serves one connection from its first byte, and closes it.
func (b *Broker) ServeConn(ctx context.Context, conn net.Conn) {
	client := stream.New(conn)
	keep := context.AfterFunc(ctx, func() { client.Close() })
	open, err := b.handshake(client)
	if !keep() || err != nil {
		client.Linger(lingerTimeout)
		return
	}
	// The client has been told why it ended, and there is nobody else to tell.
	_ = endpoint.Serve(ctx, client, open, endpoint.Config{
		Handler:        nodes{b},
		Product:        "amqp-gw in-memory queue",
		AnonymousRelay: true,
		MaxMessageSize: maxMessageSize,
	})
}

func (b *Broker) handshake(client net.Conn) (amqp.Open, error) {
	if err := client.SetDeadline(time.Now().Add(handshakeTimeout)); err != nil {
		return amqp.Open{}, err
	}
	mechanisms, others := []string{"PLAIN"}, []header.Layer(nil)
	if len(b.Accounts) == 0 {
		mechanisms, others = []string{"PLAIN", "ANONYMOUS"}, []header.Layer{header.AMQP}
	}
	layer, err := header.Accept(client, header.SASL, others...)
	if err == nil && layer == header.SASL {
		if err = b.authenticate(client, mechanisms); err == nil {
			_, err = header.Accept(client, header.AMQP)
		}
	}
	if err != nil {
		return amqp.Open{}, err
	}
	open, _, err := amqp.ReadOpen(client, maxHandshakeFrame)
	return open, err
}

func (b *Broker) authenticate(client net.Conn, mechanisms []string) error {
	frame, err := exchange(client, saslframe.Mechanisms{Names: mechanisms})
	init, _ := frame.(saslframe.Init)
	if init.Mechanism == "PLAIN" && init.InitialResponse == nil {
		frame, err = exchange(client, saslframe.Challenge{})
		response, _ := frame.(saslframe.Response)
		init.InitialResponse = response.Data
	}
	if err != nil {
		return err
	}
	if !b.admits(init) {
		return errors.Join(errors.New("login refused"), saslframe.Write(client, saslframe.Outcome{Code: saslframe.Auth}))
	}
	return saslframe.Write(client, saslframe.Outcome{Code: saslframe.OK})
}

func exchange(client net.Conn, frame saslframe.Frame) (saslframe.Frame, error) {
	if err := saslframe.Write(client, frame); err != nil {
		return nil, err
	}
	return saslframe.Read(client, maxHandshakeFrame)
}

func (b *Broker) admits(init saslframe.Init) bool {
	if len(b.Accounts) == 0 {
		return init.Mechanism == "PLAIN" || init.Mechanism == "ANONYMOUS"
	}
	parts := strings.Split(string(init.InitialResponse), "\x00")
	if init.Mechanism != "PLAIN" || len(parts) != 3 {
		return false
	}
	identity, user, password := parts[0], parts[1], parts[2]
	want, known := b.Accounts[user]
	return known && (identity == "" || identity == user) && subtle.ConstantTimeCompare([]byte(password), []byte(want)) == 1
}
