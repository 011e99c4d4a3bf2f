package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"go.uber.org/zap"
)

// A container's health check starts without the server's flags, and the admin port may be off, so it
// cannot rely on /healthz. Where this variable is set, as in the image, a server answers on a socket too.
const healthVariable = "HEALTHCHECK_SOCKET"

const (
	healthAnswer  = "ok\n"
	healthTimeout = 4 * time.Second // below the timeout of the image's HEALTHCHECK
)

// healthAddress returns "" where no socket is wanted.
//
// The socket is one of Linux's abstract ones, which need no writable folder. Containers that share a
// network share those names too, so the name holds the mount namespace, which each has for itself.
func healthAddress() string {
	name := os.Getenv(healthVariable)
	if name == "" {
		return ""
	}
	namespace, _ := os.Readlink("/proc/self/ns/mnt") // Without /proc, both ends do without it.
	return "@" + name + "/" + namespace
}

// answerHealthChecks answers until the process ends, so a drain counts as healthy.
func answerHealthChecks(log *zap.Logger) {
	address := healthAddress()
	if address == "" {
		return
	}
	listener, err := net.Listen("unix", address)
	if err != nil {
		log.Warn("health checks will not reach this process", zap.String("reason", err.Error()))
		return
	}
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil { // The process is out of descriptors or memory, which may pass.
				time.Sleep(100 * time.Millisecond)
				continue
			}
			_, _ = io.WriteString(conn, healthAnswer) // It fits the socket's buffer, and a checker that has left needs none.
			conn.Close()
		}
	}()
}

type healthcheckCommand struct{}

func (healthcheckCommand) Help() string {
	return `This is the image's HEALTHCHECK. It reads no settings, and works with the admin port off.
Like /healthz, it says nothing of the broker or the store: /readyz does that.`
}

func (healthcheckCommand) Run(ctx context.Context) error {
	address := healthAddress()
	if address == "" {
		return errors.New(healthVariable + " is not set, as it is in the image; elsewhere, ask the admin port for /healthz")
	}
	deadline := time.Now().Add(healthTimeout)
	conn, err := (&net.Dialer{Deadline: deadline}).DialContext(ctx, "unix", address)
	if err != nil {
		return fmt.Errorf("no server is ready in this container: %w", err)
	}
	defer conn.Close()
	if err := conn.SetDeadline(deadline); err != nil {
		return err
	}
	if _, err := io.ReadFull(conn, make([]byte, len(healthAnswer))); err != nil {
		return fmt.Errorf("the server does not answer: %w", err)
	}
	_, err = fmt.Print(healthAnswer)
	return err
}
