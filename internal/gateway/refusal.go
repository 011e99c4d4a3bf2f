package gateway

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/upstream"
	"github.com/amqp-gw/amqp-gw/saslframe"
)

// lingerTime is how long a refused client has to read the reason and close.
const lingerTime = 2 * time.Second

// kind classes a refusal. It is a metric's label, so no client can add one.
type kind string

const (
	kindCapacity    kind = "capacity"
	kindProxy       kind = "proxy"
	kindTLS         kind = "tls"
	kindOrigin      kind = "origin"
	kindProtocol    kind = "protocol"
	kindTimeout     kind = "timeout"
	kindAbandoned   kind = "abandoned"
	kindRoute       kind = "route"
	kindCredentials kind = "credentials"
	kindBackoff     kind = "backoff"
	kindSource      kind = "identity_source"
	kindPolicy      kind = "policy"
	kindLimit       kind = "limit"
	kindUpstream    kind = "upstream"
	kindShutdown    kind = "shutdown"
	kindInternal    kind = "internal"
)

var conditions = map[kind]amqp.Condition{
	kindTLS:         amqp.UnauthorizedAccess,
	kindProtocol:    amqp.DecodeError,
	kindTimeout:     amqp.ResourceLimitExceeded,
	kindRoute:       amqp.NotFound,
	kindCredentials: amqp.UnauthorizedAccess,
	kindPolicy:      amqp.UnauthorizedAccess,
	kindLimit:       amqp.ResourceLimitExceeded,
}

// refusal is why a client is not let in, for the operator and for the client.
type refusal struct {
	kind      kind
	cause     error          // for the log only
	outcome   saslframe.Code // during SASL; auth by default
	tell      string         // after header 0
	condition amqp.Condition // after header 0; the kind's by default
}

func (r *refusal) Error() string { return r.cause.Error() }

// stage is how far a handshake has come, which decides how a refusal can be told.
type stage int

const (
	stageHeader stage = iota
	stageSASL
	stageOpen
	stageOpened
)

var stageNames = [...]string{"before a protocol header", "during SASL", "before its open", "after its open"}

func isHangUp(err error) bool {
	network, isNetwork := errors.AsType[*net.OpError](err)
	return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) ||
		(isNetwork && !network.Timeout() && (network.Op == "read" || network.Op == "write"))
}

// classify turns any step's error into a refusal.
func (h *handshake) classify(err error) *refusal {
	if r, ok := errors.AsType[*refusal](err); ok {
		return r
	}
	r := &refusal{cause: err}
	said, peerClosed := errors.AsType[*amqp.Error](err)
	switch {
	case errors.Is(err, auth.ErrDenied):
		r.kind, r.tell = kindCredentials, "the login was refused"
	case errors.Is(err, auth.ErrUnavailable):
		r.kind, r.outcome = kindSource, saslframe.SysTemp
	case errors.Is(err, auth.ErrMisconfigured):
		r.kind, r.outcome = kindSource, saslframe.SysPerm
	case errors.Is(err, upstream.ErrUnreachable):
		r.kind, r.outcome, r.tell = kindUpstream, saslframe.SysTemp, "the broker is unreachable; try again"
		r.condition = amqp.ConnectionForced // which clients take as a reason to reconnect
	case errors.Is(err, upstream.ErrRefused) && peerClosed:
		r.kind, r.condition, r.tell = kindUpstream, said.Condition, said.Description
	case errors.Is(err, upstream.ErrRefused):
		r.kind, r.outcome, r.tell = kindUpstream, saslframe.SysPerm, "the broker refused the gateway; its log has the cause"
	case errors.Is(err, errEvicted):
		r.kind = kindCapacity
	case errors.Is(err, errShutdown):
		r.kind = kindShutdown
	case errors.Is(err, saslframe.ErrMalformed), errors.Is(err, saslframe.ErrTooLarge), errors.Is(err, amqp.ErrNotOpen):
		r.kind, r.tell = kindProtocol, err.Error()
	case errors.Is(err, os.ErrDeadlineExceeded), errors.Is(err, context.DeadlineExceeded):
		r.kind, r.outcome, r.tell = kindTimeout, saslframe.SysTemp, "the handshake took too long"
		r.cause = fmt.Errorf("HANDSHAKE_TIMEOUT (%v) ran out %s", h.state.settings.HandshakeTimeout, stageNames[h.stage])
	default:
		r.kind, r.outcome = kindAbandoned, saslframe.Sys
		r.cause = fmt.Errorf("the client broke off %s: %.500w", stageNames[h.stage], err)
	}
	return r
}

// refuse tells the operator and the client why, and closes as part 5.1 says.
func (h *handshake) refuse(err error) {
	defer h.socket.Close()
	if errors.Is(err, errProbe) {
		return
	}
	r := h.classify(err)
	h.gateway.noteRefusal(&h.visitor, r)
	if h.client.SetDeadline(time.Now().Add(lingerTime)) != nil {
		return
	}
	switch h.stage {
	case stageSASL:
		_ = saslframe.Write(h.client, saslframe.Outcome{Code: cmp.Or(r.outcome, saslframe.Auth)})
	case stageOpen:
		// Clients show a close's description only if an open came first.
		closing := amqp.Close{Error: amqp.NewError(cmp.Or(r.condition, conditions[r.kind], amqp.InternalError), r.tell)}
		frames := amqp.AppendFrame(nil, amqp.FrameAMQP, 0, refusingOpen, nil)
		_, _ = h.client.Write(amqp.AppendFrame(frames, amqp.FrameAMQP, 0, closing.Encode(), nil))
	}
	if h.webSocket != nil && h.client.Flush() == nil {
		h.webSocket.Close() // its closing handshake is its way to linger
	}
	h.client.Linger(lingerTime)
}

// refusingOpen has the property by which clients know that a close follows at once.
var refusingOpen = amqp.Open{
	ContainerID: "amqp-gw",
	Properties:  amqp.Map(amqp.Symbol("amqp:connection-establishment-failed"), amqp.Bool(true)),
}.Encode()

func (g *Gateway) noteRefusal(v *visitor, r *refusal) {
	g.metrics.handshakes.WithLabelValues(v.routeName, string(r.kind)).Inc()
	g.refusals.add(v, string(r.kind), r.Error())
	g.log.Warn("refused", v.logFields(zap.String("kind", string(r.kind)), zap.String("reason", r.Error()))...)
}
