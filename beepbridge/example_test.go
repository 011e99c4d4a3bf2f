package beepbridge_test

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"

	"github.com/Azure/go-amqp"

	"github.com/amqp-gw/amqp-gw/beepbridge"
	"github.com/amqp-gw/amqp-gw/header"
)

func ExampleBridge_Verify() {
	bridge := must(beepbridge.New(beepbridge.Options{Servers: []string{serverAddress}, Roots: roots}))

	fmt.Println(bridge.Verify(context.Background(), "alice@amqp-gw", "secret"))
	_, err := bridge.Verify(context.Background(), "alice", "a guess")
	fmt.Println(errors.Is(err, beepbridge.ErrDenied))
	// Output:
	// alice <nil>
	// true
}

func ExampleBridge_Credential() {
	bridge := must(beepbridge.New(beepbridge.Options{Servers: []string{serverAddress}, Roots: roots}))

	account, credential, err := bridge.Credential(context.Background(), "alice", "secret", "broker")
	check(err)
	fmt.Println(account, "logs in to the broker as", credential.User)
	// Output: alice logs in to the broker as orders
}

func ExampleCredential_Encode() {
	fmt.Printf("%s\n", must(beepbridge.Credential{User: "orders", Password: "for the broker"}.Encode()))
	// Output: {"user":"orders","password":"for the broker"}
}

func ExampleSession_Serve() {
	ctx := context.Background()
	bridge := must(beepbridge.New(beepbridge.Options{Servers: []string{serverAddress}, Roots: roots}))
	// A gateway takes the name and password from the client's SASL exchange.
	session := must(bridge.Open(ctx, "alice", "secret"))
	clientSide, conn := net.Pipe()
	go func() {
		must(header.Accept(conn, header.AMQP))
		_ = session.Serve(ctx, conn, readFrame(conn), beepbridge.ServeOptions{})
	}()

	client := must(amqp.NewConn(ctx, clientSide, nil))
	defer client.Close()
	links := must(client.NewSession(ctx, nil))
	replies := must(links.NewReceiver(ctx, "replies", nil))
	check(must(links.NewSender(ctx, beepbridge.Address, nil)).Send(ctx, &amqp.Message{
		Properties: &amqp.MessageProperties{ReplyTo: new("replies"), CorrelationID: "first"},
		Value:      `<sacred:DownloadRequest xmlns:sacred="urn:sacred-2002-12-19"/>`,
	}, nil))
	reply := must(replies.Receive(ctx, nil))
	fmt.Printf("%v %v %.24s\n", reply.Properties.CorrelationID, reply.ApplicationProperties["status-code"], reply.Value)
	// Output: first 200 <sacred:DownloadResponse
}

// readFrame returns a frame whole. It starts with its own size.
func readFrame(conn net.Conn) []byte {
	size := make([]byte, 4)
	must(io.ReadFull(conn, size))
	return append(size, must(io.ReadAll(io.LimitReader(conn, int64(min(binary.BigEndian.Uint32(size), 64<<10))-4)))...)
}
