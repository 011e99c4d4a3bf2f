// Package listen opens the TCP ports that the servers accept on.
package listen

import (
	"context"
	"errors"
	"fmt"
	"net"
	"syscall"
)

// TCP listens on address. With reusePort, another process of the same user
// that also asks for it may listen there at the same time.
func TCP(address string, reusePort bool) (net.Listener, error) {
	var config net.ListenConfig
	config.SetMultipathTCP(false) // it costs CPU for every client, and no AMQP client asks for it
	if reusePort {
		config.Control = allowPortReuse
	}
	listener, err := config.Listen(context.Background(), "tcp", address)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("%w, perhaps by another amqp-gw", err)
	}
	return listener, err
}
