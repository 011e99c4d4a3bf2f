// Command rabbitgo is RabbitMQ's AMQP 1.0 client for Go, driven by one line of JSON for each
// operation. See ../client.go, whose types explain those in wire.go.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"log"
	"os"

	"github.com/Azure/go-amqp"
)

var errUnsupported = errors.New("the driver has no way to")

func main() {
	c, commands, replies := newClient(), json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout)
	for {
		var cmd command
		if err := commands.Decode(&cmd); errors.Is(err, io.EOF) {
			return
		} else if err != nil {
			log.Fatal(err)
		}
		r, err := c.run(context.Background(), cmd)
		if errors.Is(err, errUnsupported) {
			r.Fault = err.Error()
		} else if err != nil {
			r.Failure = newFailure(err)
		}
		if err := replies.Encode(r); err != nil {
			log.Fatal(err)
		}
	}
}

func newFailure(err error) *failure {
	remote, _ := errors.AsType[*amqp.Error](err)
	if link, ok := errors.AsType[*amqp.LinkError](err); ok {
		remote = link.RemoteErr
	} else if session, ok := errors.AsType[*amqp.SessionError](err); ok {
		remote = session.RemoteErr
	} else if conn, ok := errors.AsType[*amqp.ConnError](err); ok {
		remote = conn.RemoteErr
	}
	if remote == nil {
		return &failure{Description: err.Error()}
	}
	return &failure{string(remote.Condition), remote.Description}
}
