package endpoint

import (
	"errors"
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

// request attaches a sender and a receiver with credit, and leaves one delivery with the handler.
func (s *script) request() *Delivery {
	s.attachSender(0)
	s.attach(attachment(amqp.Receiver, 1, "q"))
	s.send(credit(1, 0, 10).Encode())
	s.transfer(amqp.Transfer{DeliveryID: some(0)}, "request")
	return <-s.deliveries
}

// expectWaiting gives the server time to close, which it must not do.
func (s *script) expectWaiting() {
	s.Helper()
	select {
	case err := <-s.result:
		s.Fatalf("the connection ended with a delivery unsettled: %v", err)
	case <-time.After(100 * time.Millisecond):
	}
	equal(s, "links", s.links.Load(), 2)
}

func TestAClientThatHalfClosesGetsItsAnswers(t *testing.T) {
	s := begin(t, Config{})
	delivery := s.request()
	s.check(s.socket.(*net.TCPConn).CloseWrite())
	s.expectWaiting()
	s.put("reply")
	s.expectMessage("reply")
	delivery.Accept()
	expect(s, amqp.DecodeDisposition)
	expect(s, amqp.DecodeClose)
	equal(s, "a hang-up", errors.Is(<-s.result, io.EOF), true)
}

func TestACloseWaitsForTheHandler(t *testing.T) {
	s := begin(t, Config{})
	delivery := s.request()
	s.send(amqp.Close{}.Encode())
	s.expectWaiting()
	delivery.Accept()
	expect(s, amqp.DecodeDisposition)
	expect(s, amqp.DecodeClose)
	s.socket.Close()
	s.check(<-s.result)
}

func TestAClientThatClosedItsSocketIsStillHandled(t *testing.T) {
	s := begin(t, Config{})
	delivery := s.request()
	s.socket.Close()
	for range 3 { // The first write draws a reset, and the next one fails.
		s.put("reply")
		s.expectWaiting()
	}
	delivery.Accept()
	equal(s, "a hang-up", errors.Is(<-s.result, io.EOF), true)
}

func TestAResetDoesNotWaitForTheHandler(t *testing.T) {
	for name, last := range map[string][]byte{"alone": nil, "after a close": frame(0, amqp.Close{}.Encode(), "")} {
		t.Run(name, func(t *testing.T) {
			s := begin(t, Config{})
			s.request()
			s.write(last)
			s.check(errors.Join(s.socket.(*net.TCPConn).SetLinger(0), s.socket.Close()))
			peers.Wait(t, "the end", func() bool { return len(s.result) > 0 })
		})
	}
}

func TestTheLimitOnWaitingForTheHandler(t *testing.T) {
	const seconds = 600 + 2 // The client does not answer the close either.
	peers.TryLimit(t, "one that never settles", seconds, 3600, "ended", peers.InBubble(func(t *testing.T, n int) error {
		near, far := net.Pipe()
		defer far.Close()
		s := &script{T: t, socket: far, deliveries: make(chan *Delivery, 1), result: make(chan error, 1)}
		s.testNodes = &testNodes{queue: NewQueue(1 << 20), deliver: func(d *Delivery) { s.deliveries <- d }}
		go func() { s.result <- Serve(t.Context(), near, amqp.Open{}, Config{Handler: s.testNodes}) }()
		expect(s, amqp.DecodeOpen)
		s.begin(1000)
		s.request()
		s.send(amqp.Close{}.Encode())
		time.Sleep(peers.Almost(n))
		if synctest.Wait(); len(s.result) > 0 {
			return errors.New("ended")
		}
		return nil
	}))
}
