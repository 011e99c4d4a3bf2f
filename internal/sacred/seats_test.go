package sacred

import (
	"errors"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/beep"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestOneAccountCannotFillTheServer(t *testing.T) {
	const limit = 256
	server, ctx := startServer(t, func(o *ServerOptions) { o.Admit = admitting(2 * limit) }), t.Context()
	first := server.signUp(t, "alice")
	for range limit - 1 {
		want(t, mustDial(t, server.address).Login(ctx, "alice", "pw", ""), nil)
	}

	over := mustDial(t, server.address)
	want(t, over.Login(ctx, "alice", "guess", ""), ErrWrongPassword)
	err := over.Login(ctx, "alice", "pw", "")
	if wantCode(t, err, beep.CodeAuthTemporary); !strings.Contains(err.Error(), "limit of 256 sessions") {
		t.Errorf("%v does not name the limit", err)
	}
	wantCode(t, over.DeleteAll(ctx), beep.CodeAuthRequired)
	want(t, first.DeleteAll(ctx), nil)
	server.signUp(t, "bob")

	first.Close()
	peers.Wait(t, "the closed session's seat", func() bool {
		client := mustDial(t, server.address)
		if err = client.Login(ctx, "alice", "pw", ""); err != nil {
			client.Close()
		}
		return !errors.Is(err, ErrTemporary)
	})
	want(t, err, nil)
	wantCode(t, mustDial(t, server.address).Login(ctx, "alice", "pw", ""), beep.CodeAuthTemporary)

	if server.stop(); len(server.seats.taken) > 0 {
		t.Errorf("seats outlive their sessions: %v", server.seats.taken)
	}
}
