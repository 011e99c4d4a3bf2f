package enforce

import (
	"bytes"
	"errors"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/policy"
)

// RabbitMQ's clients renew a token with a management request. Verifying it may take the network,
// so FromClient stops before that request, and goes on once the caller has called Renewed.
//
// A broker that knows the user gets the request too. One that knows only the gateway's account must not
// see the token. Were the gateway to answer by itself, it would have to renumber all that the broker
// sends on that session. So the broker gets a request that it refuses with no harm done, and its answer becomes a 204.

// The stand-in declares an exchange of a type that does not exist. The broker answers that before it looks at the account's
// permissions, where a refusal would end the session. Every request that could succeed needs some permission.
const standInPath, standInType = "/exchanges/amqp-gw.token-renewed", "amqp-gw: this warning is harmless"

// A renewal is the caller's answer about the token at which FromClient has stopped.
type renewal struct{ problem error }

// Renewed says whether the token in the last Output holds. If it does not, its request is refused with that reason.
func (e *Enforcer) Renewed(problem error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.renewal = &renewal{problem}
}

func isRenewal(request policy.Request, body amqp.Value) bool {
	return request.Method+" "+request.Path == "PUT /auth/tokens" && body.IsBinary()
}

// verifyToken returns errPaused until the caller has answered, and then why the token is refused, if it is.
func (e *Enforcer) verifyToken(body amqp.Value) error {
	if answer := e.renewal; answer != nil {
		e.renewal = nil
		return answer.problem
	}
	token, err := body.Binary()
	switch {
	case err != nil:
		return err
	case len(token) == 0:
		return errors.New("it is empty")
	case !e.rules.mayLog(renewalLines):
		return errors.New("this connection renews its token too often")
	}
	e.out.Token = bytes.Clone(token)
	return errPaused
}

// standIn returns the frame that takes the place of a renewal behind a service account.
func (e *Enforcer) standIn(f frame, performative amqp.Value, asked amqp.Properties) (frame, error) {
	payload := amqp.Message{
		Properties: amqp.Properties{MessageID: asked.MessageID, To: amqp.Text(standInPath), Subject: amqp.Text("PUT"), ReplyTo: asked.ReplyTo},
		Body:       []amqp.Value{amqp.Described(amqp.CodeValue, amqp.Map(amqp.Text("type"), amqp.Text(standInType)))},
	}.Encode()
	if !fits(performative, payload, e.brokerFrameSize) {
		return f, violation(amqp.FrameSizeTooSmall, "the request to renew the token does not fit the broker's max-frame-size")
	}
	raw := amqp.AppendFrame(nil, amqp.FrameAMQP, f.Channel, performative, payload)
	header, err := amqp.ParseFrameHeader(raw, amqp.FrameAMQP)
	return frame{header, raw}, err
}

// answerRenewal sends the client a 204 in place of the broker's response to a stand-in.
func (e *Enforcer) answerRenewal(s *session, performative amqp.Value, response []byte) error {
	properties, _, err := readManagement(response)
	if err != nil {
		return err
	}
	s.brokerWindow.nextOutgoingID++
	e.out.addFrame(s.brokerChannel, performative, amqp.Message{
		Properties:            amqp.Properties{Subject: amqp.Text("204"), CorrelationID: properties.CorrelationID},
		ApplicationProperties: amqp.Map(amqp.Text("http:response"), amqp.Text("1.1")),
		Body:                  []amqp.Value{amqp.Described(amqp.CodeValue, nil)},
	}.Encode())
	return nil
}
