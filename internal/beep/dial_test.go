package beep

import (
	"bufio"
	"context"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// A changingListener serves each connection in the way that is set at that time, and counts them.
type changingListener struct {
	address string
	serve   atomic.Pointer[func(context.Context, net.Conn)]
	dials   atomic.Int32
}

func listenChanging(t *testing.T) *changingListener {
	l := new(changingListener)
	l.address = peers.Serve(t, func(ctx context.Context, conn net.Conn) {
		l.dials.Add(1)
		(*l.serve.Load())(ctx, conn)
	})
	return l
}

// wantDial wants a session in the dialect, after so many connections.
func (l *changingListener) wantDial(t *testing.T, d *Dialer, serve func(context.Context, net.Conn), dialect Dialect, dials int32) {
	t.Helper()
	l.serve.Store(&serve)
	s, err := d.Dial(t.Context(), l.address, Config{HandshakeTimeout: peers.Patience})
	check(t, err)
	if got := l.dials.Swap(0); s.Dialect() != dialect || got != dials {
		t.Errorf("got %s after %d connections, want %s after %d", s.Dialect(), got, dialect, dials)
	}
	s.Close()
	<-s.Done()
}

func speaking(d Dialect) func(context.Context, net.Conn) {
	return func(ctx context.Context, conn net.Conn) { _ = Serve(ctx, conn, Config{Dialect: d}) }
}

func TestADialerRemembersBXXPUntilTheListenerChanges(t *testing.T) {
	l, d := listenChanging(t), new(Dialer)
	l.wantDial(t, d, speaking(BEEP), BEEP, 1)
	l.wantDial(t, d, speaking(BXXP), BXXP, 2)
	l.wantDial(t, d, speaking(BXXP), BXXP, 1)
	l.wantDial(t, d, speaking(BEEP), BEEP, 1)
	if d.spokeBXXP(l.address) {
		t.Error("the dialer would still wait for a greeting")
	}
}

func TestADialerMeetsListenersThatReadFirst(t *testing.T) {
	l := listenChanging(t)
	l.wantDial(t, new(Dialer), func(_ context.Context, conn net.Conn) {
		_, _ = bufio.NewReader(conn).ReadString('>')
		_, _ = io.WriteString(conn, "RPY 0 0 . 0 13\r\n\r\n<greeting/>END\r\n")
		_, _ = io.Copy(io.Discard, conn)
	}, BEEP, 1)

	// This one closes without a word, as it may if it reads before it writes.
	l.wantDial(t, new(Dialer), func(ctx context.Context, conn net.Conn) {
		if l.dials.Load() > 1 {
			speaking(BXXP)(ctx, conn)
		} else if line, _ := bufio.NewReader(conn).ReadString('\n'); !strings.HasPrefix(line, "RPY 0 0 ") {
			t.Errorf("the initiator began with %q", line)
		}
	}, BXXP, 2)
}

func TestADialerOutwaitsItsOwnFirstConnectionAtAFullListener(t *testing.T) {
	l := listenChanging(t)
	l.wantDial(t, new(Dialer), func(ctx context.Context, conn net.Conn) {
		if l.dials.Load() == 2 {
			_ = Refuse(conn, BXXP, "full")
		} else {
			speaking(BXXP)(ctx, conn)
		}
	}, BXXP, 3)
}

func TestADialerHearsARefusalInEitherDialect(t *testing.T) {
	eachDialect(t, func(t *testing.T, d Dialect) {
		address := peers.Serve(t, func(_ context.Context, conn net.Conn) { _ = Refuse(conn, d, "full") })
		_, err := new(Dialer).Dial(t.Context(), address, Config{HandshakeTimeout: peers.Patience})
		wantCode(t, err, CodeUnavailable)
	})
}

func TestADialerHidesNoFailureOfABEEPListener(t *testing.T) {
	l := listenChanging(t)
	l.serve.Store(new(func(ctx context.Context, conn net.Conn) {
		if l.dials.Load() > 1 {
			speaking(BEEP)(ctx, conn)
		}
	}))
	if _, err := new(Dialer).Dial(t.Context(), l.address, Config{HandshakeTimeout: peers.Patience}); !isHangUp(err) {
		t.Errorf("got %v", err)
	}
}

func TestADialerGivesUpOnAListenerThatHangsUp(t *testing.T) {
	l := listenChanging(t)
	l.serve.Store(new(func(context.Context, net.Conn) {}))
	if _, err := new(Dialer).Dial(t.Context(), l.address, Config{HandshakeTimeout: peers.Patience}); !isHangUp(err) || l.dials.Load() != 2 {
		t.Errorf("got %v after %d connections", err, l.dials.Load())
	}
}
