package header_test

import (
	"fmt"
	"net"

	"github.com/amqp-gw/amqp-gw/header"
)

// A server that insists on SASL meets a client that wants to do without.
func ExampleAccept() {
	client, server := net.Pipe()
	defer client.Close()
	go func() {
		defer server.Close()
		_, _ = header.Accept(server, header.SASL)
	}()

	if _, err := client.Write(header.AMQP.Bytes()); err == nil {
		fmt.Println(header.Expect(client, header.AMQP))
	}
	// Output: expected the AMQP header, received the SASL header (id 3)
}

func ExampleDescribe() {
	fmt.Println(header.Describe([]byte("AMQP\x00\x00\x09\x01")))
	// Output: AMQP 0-9-1
}
