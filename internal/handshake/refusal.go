package handshake

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/refusal"
	"github.com/amqp-gw/amqp-gw/internal/transport"
	"github.com/amqp-gw/amqp-gw/internal/upstream"
	"github.com/amqp-gw/amqp-gw/saslframe"
)

// stage is how far a handshake has come, which decides how a refusal can be told.
type stage int

const (
	stageHeader stage = iota
	stageSASL
	stageOpen
	stageOpened
)

var stageNames = [...]string{"before a protocol header", "during SASL", "before its open frame", "after its open frame"}

// Classify turns the error that ended a handshake into a refusal. Timeout is the time that it had.
func (r *Result) Classify(err error, timeout time.Duration) *refusal.Error {
	if known, ok := errors.AsType[*refusal.Error](err); ok {
		return known
	}
	e := &refusal.Error{Cause: err}
	said, peerClosed := errors.AsType[*amqp.Error](err)
	switch {
	case errors.Is(err, auth.ErrDenied):
		e.Kind, e.Tell = refusal.Credentials, "the login was refused"
	case errors.Is(err, auth.ErrUnavailable):
		e.Kind, e.Outcome = refusal.Source, saslframe.SysTemp
	case errors.Is(err, auth.ErrMisconfigured):
		e.Kind, e.Outcome = refusal.Source, saslframe.SysPerm
	case errors.Is(err, auth.ErrBusy):
		e.Kind, e.Outcome = refusal.Capacity, saslframe.SysTemp
	case r.loginTookTheTime(err, timeout):
		e.Kind, e.Outcome, e.Tell = refusal.Timeout, saslframe.SysTemp, "the handshake took too long"
		e.Cause = fmt.Errorf("HANDSHAKE_TIMEOUT (%v) ran out %s, because the login was accepted only after %v; "+
			"the gateway or its identity source is overloaded, or the client is slow", timeout, stageNames[r.stage], r.loggedIn.Sub(r.Conn.Since).Round(time.Millisecond))
	case errors.Is(err, upstream.ErrUnreachable):
		e.Kind, e.Outcome, e.Tell = refusal.Upstream, saslframe.SysTemp, "the broker is unreachable; try again"
		e.Condition = amqp.ConnectionForced // Clients take this as a reason to reconnect.
	case errors.Is(err, upstream.ErrRefused) && peerClosed && said.Condition == amqp.ConnectionRedirect: // Its words may name a host.
		e.Kind, e.Condition, e.Tell = refusal.Upstream, amqp.ConnectionForced, "the broker answered the open frame with a redirect"
	case errors.Is(err, upstream.ErrRefused) && peerClosed:
		e.Kind, e.Condition, e.Tell = refusal.Upstream, said.Condition, said.Description
	case errors.Is(err, upstream.ErrRefused):
		e.Kind, e.Outcome, e.Tell = refusal.Upstream, saslframe.SysPerm, "the broker refused the gateway; the gateway's log has the cause"
	case errors.As(err, new(*PanicError)):
		e.Kind = refusal.Internal
	case errors.Is(err, saslframe.ErrMalformed), errors.Is(err, saslframe.ErrTooLarge), errors.Is(err, amqp.ErrNotOpen):
		e.Kind, e.Tell = refusal.Protocol, err.Error()
	case errors.Is(err, os.ErrDeadlineExceeded), errors.Is(err, context.DeadlineExceeded):
		e.Kind, e.Outcome, e.Tell = refusal.Timeout, saslframe.SysTemp, "the handshake took too long"
		e.Cause = fmt.Errorf("HANDSHAKE_TIMEOUT (%v) ran out %s", timeout, stageNames[r.stage])
	default:
		e.Kind, e.Outcome = refusal.Abandoned, saslframe.Sys
		e.Cause = fmt.Errorf("the client abandoned the handshake %s: %.500w", stageNames[r.stage], err)
	}
	return e
}

// loginTookTheTime reports whether a handshake ran out of time, of which over half was gone
// when the login had been checked. The step that met the deadline is then not the cause.
func (r *Result) loginTookTheTime(err error, timeout time.Duration) bool {
	timedOut := errors.Is(err, upstream.ErrUnreachable) || errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, context.DeadlineExceeded)
	return timedOut && time.Since(r.Conn.Since) >= timeout && r.loggedIn.Sub(r.Conn.Since) > timeout/2
}

var conditions = map[refusal.Kind]amqp.Condition{
	refusal.TLS:         amqp.UnauthorizedAccess,
	refusal.Protocol:    amqp.DecodeError,
	refusal.Timeout:     amqp.ResourceLimitExceeded,
	refusal.Route:       amqp.NotFound,
	refusal.Credentials: amqp.UnauthorizedAccess,
	refusal.Policy:      amqp.UnauthorizedAccess,
	refusal.Limit:       amqp.ResourceLimitExceeded,
}

// Refuse tells the client as much as the protocol allows at this stage, and closes as part 5.1 says.
func (r *Result) Refuse(why *refusal.Error) {
	client := r.Conn.Stream
	if client.SetDeadline(time.Now().Add(transport.LingerTime)) != nil {
		return
	}
	switch r.stage {
	case stageSASL:
		_ = saslframe.Write(client, saslframe.Outcome{Code: cmp.Or(why.Outcome, saslframe.Auth)})
	case stageOpen:
		// Clients show a close's description only if an open came first.
		closing := amqp.Close{Error: amqp.NewError(cmp.Or(why.Condition, conditions[why.Kind], amqp.InternalError), why.Tell)}
		frames := amqp.AppendFrame(nil, amqp.FrameAMQP, 0, refusingOpen, nil)
		_, _ = client.Write(amqp.AppendFrame(frames, amqp.FrameAMQP, 0, closing.Encode(), nil))
	case stageHeader, stageOpened:
	}
	r.Conn.Linger()
}

// refusingOpen has the property by which clients know that a close follows at once.
var refusingOpen = amqp.Open{
	ContainerID: "amqp-gw",
	Properties:  amqp.Map(amqp.Symbol("amqp:connection-establishment-failed"), amqp.Bool(true)),
}.Encode()
