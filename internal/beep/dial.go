package beep

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"time"
)

// ErrDialect is wrapped by the error of a session in which the peers greeted in different dialects.
var ErrDialect = fmt.Errorf("%w: one peer speaks BEEP and the other BXXP", ErrProtocol)

// A Dialer begins sessions with listeners of either dialect, and waits for neither. Its zero value is ready for use.
//
// Some BEEP listeners greet only after the initiator has, but an initiator's greeting ends a BXXP session.
// So a Dialer greets at once, connects again if that met a BXXP listener, and remembers where it did.
type Dialer struct {
	mu   sync.Mutex
	bxxp map[string]bool // by address
}

// Dial connects over TCP and does as [Initiate], whatever cfg.Dialect says.
func (d *Dialer) Dial(ctx context.Context, address string, cfg Config) (*Session, error) {
	connected := false
	try := func(dialect Dialect) (*Session, error) {
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
		if connected = err == nil; !connected {
			return nil, err
		}
		cfg.Dialect = dialect
		return Initiate(ctx, conn, cfg)
	}
	first := BEEP
	if d.spokeBXXP(address) {
		first = "" // It may have changed since, so its greeting decides.
	}
	s, err := try(first)
	switch {
	case errors.Is(err, ErrDialect):
		d.remember(address, BXXP)
		s, err = tryAgain(ctx, func() (*Session, error) { return try(BXXP) })
	case first == BEEP && connected && isHangUp(err): // A BXXP listener may close before its own greeting has left.
		hangUp := err
		if s, err = tryAgain(ctx, func() (*Session, error) { return try("") }); errors.Is(err, ErrDialect) {
			s, err = try(BXXP)
		} else if err == nil && s.Dialect() == BEEP { // Then it was a failure, which the caller must hear of.
			s.Close()
			<-s.Done()
			return nil, hangUp
		}
	}
	if err == nil {
		d.remember(address, s.Dialect())
	}
	return s, err
}

// tryAgain gives a listener that says it is full a moment to free the place of our own first connection.
func tryAgain(ctx context.Context, try func() (*Session, error)) (*Session, error) {
	s, err := try()
	for _, pause := range []time.Duration{20 * time.Millisecond, 100 * time.Millisecond, 500 * time.Millisecond} {
		if refused, ok := errors.AsType[*Error](err); !ok || refused.Code != CodeUnavailable {
			break
		}
		select {
		case <-ctx.Done():
			return nil, err
		case <-time.After(pause):
			s, err = try()
		}
	}
	return s, err
}

func isHangUp(err error) bool {
	network, isNetwork := errors.AsType[*net.OpError](err)
	return errors.Is(err, io.EOF) || isNetwork && !network.Timeout()
}

func (d *Dialer) spokeBXXP(address string) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.bxxp[address]
}

func (d *Dialer) remember(address string, dialect Dialect) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.bxxp == nil {
		d.bxxp = map[string]bool{}
	}
	if delete(d.bxxp, address); dialect == BXXP {
		d.bxxp[address] = true
	}
}
