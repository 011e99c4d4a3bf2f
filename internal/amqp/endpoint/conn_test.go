package endpoint

import (
	"errors"
	"io"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

func (s *script) expectClose(want amqp.Condition) {
	s.Helper()
	s.wantCondition(expect(s, amqp.DecodeClose).Error, want)
	rest, err := io.ReadAll(s.socket)
	s.check(err)
	equal(s, "bytes after the close", len(rest), 0)
	s.socket.Close()
	reason, _ := errors.AsType[*amqp.Error](<-s.result)
	s.wantCondition(reason, want)
}

func TestViolationsCloseTheConnection(t *testing.T) {
	for name, test := range map[string]struct {
		raw  []byte
		want amqp.Condition
	}{
		"oversized frame":   {frame(0, nil, strings.Repeat("x", maxFrameSize)), amqp.FramingError},
		"SASL frame":        {amqp.AppendFrame(nil, amqp.FrameSASL, 0, nil, nil), amqp.FramingError},
		"high channel":      {frame(maxSessions, amqp.Begin{}.Encode(), ""), amqp.FramingError},
		"high handle":       {frame(0, attachment(amqp.Sender, maxLinks, "q").Encode(), ""), amqp.FramingError},
		"handle in use":     {frame(0, attachment(amqp.Receiver, 0, "q").Encode(), ""), amqp.HandleInUse},
		"garbage":           {frame(0, nil, "\xff\xff"), amqp.DecodeError},
		"no performative":   {frame(0, amqp.Composite(amqp.CodeAccepted), ""), amqp.DecodeError},
		"missing field":     {frame(0, amqp.Composite(amqp.CodeAttach), ""), amqp.DecodeError},
		"second open":       {frame(0, amqp.Open{}.Encode(), ""), amqp.IllegalState},
		"second begin":      {frame(0, amqp.Begin{}.Encode(), ""), amqp.IllegalState},
		"unasked-for begin": {frame(1, amqp.Begin{RemoteChannel: amqp.Some[uint16](0)}.Encode(), ""), amqp.IllegalState},
		"no session":        {frame(1, amqp.Flow{}.Encode(), ""), amqp.IllegalState},
	} {
		t.Run(name, func(t *testing.T) {
			s := begin(t, Config{})
			s.attachSender(0)
			s.write(test.raw)
			s.expectClose(test.want)
		})
	}
}

func TestOpensThatCannotBeServed(t *testing.T) {
	for name, open := range map[string]amqp.Open{"tiny frames": {MaxFrameSize: some(511)}, "frantic heartbeat": {IdleTimeOut: some(1)}} {
		t.Run(name, func(t *testing.T) { connect(t, open, Config{}).expectClose(amqp.InvalidField) })
	}
}

func TestAnAnswerTooLargeForTheClientsFrames(t *testing.T) {
	s := connect(t, amqp.Open{MaxFrameSize: some(512)}, Config{})
	s.begin(1)
	s.send(attachment(amqp.Sender, 0, strings.Repeat("q", 600)).Encode())
	s.expectClose(amqp.FrameSizeTooSmall)
}

func TestHeartbeatsGoOut(t *testing.T) {
	s := connect(t, amqp.Open{IdleTimeOut: some(100)}, Config{})
	for range 2 {
		equal(t, "a heartbeat's body", len(s.next().Body()), 0)
	}
}

func TestASilentClientIsClosed(t *testing.T) {
	connect(t, amqp.Open{}, Config{IdleTimeout: 500 * time.Millisecond}).expectClose(amqp.ResourceLimitExceeded)
}

func TestOrderlyClose(t *testing.T) {
	s := begin(t, Config{})
	s.send(nil)
	s.send(amqp.Close{}.Encode())
	equal(t, "our close's error", expect(s, amqp.DecodeClose).Error, nil)
	s.socket.Close()
	s.check(<-s.result)
}

func TestClosingFromOutsideSendsWaitingMessagesFirst(t *testing.T) {
	s := begin(t, Config{})
	s.attach(attachment(amqp.Receiver, 0, "q"))
	s.send(credit(0, 0, 1).Encode())
	s.expectQuiet(amqp.Flow{IncomingWindow: 1000})
	s.put("last words")
	s.stop(amqp.NewError(amqp.InternalError, "the backend went away"))
	s.expectMessage("last words")
	s.expectClose(amqp.InternalError)
}

func TestAClientThatNeverReadsIsDropped(t *testing.T) {
	s := begin(t, Config{})
	attach := attachment(amqp.Sender, 0, "forbidden")
	attach.Name = strings.Repeat("n", 60_000)
	flood := append(frame(0, attach.Encode(), ""), frame(0, amqp.Detach{}.Encode(), "")...)
	for range 1000 {
		if _, err := s.socket.Write(flood); err != nil {
			break
		}
	}
	reason, _ := errors.AsType[*amqp.Error](<-s.result)
	s.wantCondition(reason, amqp.ResourceLimitExceeded)
}

func TestAnUnknownHandleEndsOnlyItsSession(t *testing.T) {
	s := begin(t, Config{})
	s.attachSender(0)
	s.send(credit(5, 0, 1).Encode())
	s.wantCondition(expect(s, amqp.DecodeEnd).Error, amqp.UnattachedHandle)
	s.transfer(amqp.Transfer{DeliveryID: some(0)}, "discarded")
	s.send(amqp.End{}.Encode())
	s.begin(1)
	equal(t, "deliveries", len(s.deliveries), 0)
	equal(t, "links", s.links.Load(), 0)
}

func TestRemainingWraps(t *testing.T) {
	equal(t, "across the wrap", remaining(10, math.MaxUint32-1, 2), 6)
	equal(t, "overdrawn", remaining(3, 0, 5), 0)
}
