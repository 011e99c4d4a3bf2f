package probe

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"strings"

	"github.com/amqp-gw/amqp-gw/header"
	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

// Open is what the peer's open frame says, with the specification's defaults filled in.
type Open struct {
	ContainerID   string   `json:"container_id"`
	Product       string   `json:"product,omitempty"`
	Version       string   `json:"version,omitempty"`
	MaxFrameSize  uint32   `json:"max_frame_size"`
	ChannelMax    uint16   `json:"channel_max"`
	IdleTimeoutMS uint32   `json:"idle_timeout_ms"`
	Capabilities  []string `json:"capabilities,omitempty"`
}

func (w *walk) open(_ context.Context, step *Step) error {
	if err := w.exchangeHeader(header.AMQP); err != nil {
		return err
	}
	ours := amqp.Open{
		ContainerID:  "amqp-gw-probe",
		Hostname:     cmp.Or(w.Hostname, w.TLS.ServerName),
		MaxFrameSize: amqp.Some[uint32](maxFrame),
	}
	answer, err := w.request(ours.Encode(), amqp.CodeOpen)
	if err != nil {
		return err
	}
	theirs, err := amqp.DecodeOpen(answer)
	if err != nil {
		return err
	}
	step.Open = &Open{
		theirs.ContainerID, theirs.Property("product"), theirs.Property("version"), theirs.MaxFrameSize.Or(math.MaxUint32),
		theirs.ChannelMax.Or(math.MaxUint16), theirs.IdleTimeOut.Value, theirs.OfferedCapabilities,
	}
	step.Result = cmp.Or(strings.TrimSpace(step.Open.Product+" "+step.Open.Version), "the peer names no product")
	return nil
}

// begin finds the refusals that follow an open: a policy's, or RabbitMQ's of a virtual host.
func (w *walk) begin(_ context.Context, step *Step) error {
	_, err := w.request(amqp.Begin{IncomingWindow: 1, OutgoingWindow: 1}.Encode(), amqp.CodeBegin)
	if err == nil {
		step.Result = "begun"
	}
	return err
}

func (w *walk) close(_ context.Context, step *Step) error {
	_, err := w.request(amqp.Close{}.Encode(), amqp.CodeClose)
	if err == nil {
		step.Result = "closed cleanly"
	}
	return err
}

// request sends a performative, and reads past other frames to the one wanted.
func (w *walk) request(performative amqp.Value, want amqp.Code) (amqp.Value, error) {
	// If the write fails, the peer's reason may still be there to read.
	_, writeErr := w.conn.Write(amqp.AppendFrame(nil, amqp.FrameAMQP, 0, performative, nil))
	for {
		frame, err := amqp.ReadFrame(w.conn, amqp.FrameAMQP, maxFrame)
		if err != nil {
			return nil, cmp.Or(writeErr, err)
		}
		if len(frame.Body()) == 0 {
			continue
		}
		code, answer, _, err := amqp.CutPerformative(frame.Body())
		if err == nil && (code == amqp.CodeClose || code == amqp.CodeEnd) {
			err = refusal(code, answer, want)
		}
		if err != nil || code == want {
			return answer, err
		}
	}
}

// refusal reads a close or an end, which have the same one field.
func refusal(code amqp.Code, performative amqp.Value, want amqp.Code) error {
	fields := performative.Fields(code)
	reason := amqp.OrZero(&fields, "error", amqp.DecodeErrorField)
	switch {
	case fields.Err() != nil:
		return fields.Err()
	case reason != nil:
		return fmt.Errorf("the peer sent %v with %.1000q", code, reason.Error())
	case code == amqp.CodeClose && want != amqp.CodeClose:
		return errors.New("the peer closed the connection and gave no reason")
	}
	return nil
}
