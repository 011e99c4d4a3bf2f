package main

import (
	"encoding/binary"
	"fmt"
	"math"
	"net"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

const (
	maxFrame = 128 << 10
	// unlimited serves as session window and link credit, so only TCP holds a sender back.
	unlimited = math.MaxInt32
	// firstID is large enough that every delivery-id takes four bytes.
	firstID = 0x0a0b0c0d
	address = "bench.0.queue"
	// batchSize is how much a streaming client writes at once, and how much it and the sink read.
	batchSize = 64 << 10
)

// A wire reads frames without copying or allocating.
type wire struct {
	net.Conn
	buffer []byte
	unread []byte // a part of buffer
}

// peek returns the next n bytes, which are valid until the next call.
func (w *wire) peek(n int) ([]byte, error) {
	if len(w.unread) == 0 {
		w.unread = w.buffer[:0]
	}
	if cap(w.unread) < n {
		if cap(w.buffer) < 2*n {
			w.buffer = make([]byte, max(2*n, 1024))
		}
		w.unread = append(w.buffer[:0], w.unread...)
	}
	for len(w.unread) < n {
		got, err := w.Conn.Read(w.unread[len(w.unread):cap(w.unread)])
		if w.unread = w.unread[:len(w.unread)+got]; err != nil && len(w.unread) < n {
			return nil, err
		}
	}
	return w.unread[:n], nil
}

func (w *wire) Read(p []byte) (int, error) {
	if _, err := w.peek(1); err != nil {
		return 0, err
	}
	n := copy(p, w.unread)
	w.unread = w.unread[n:]
	return n, nil
}

// hasFrame reports whether next would return without reading.
func (w *wire) hasFrame() bool {
	return len(w.unread) >= amqp.FrameHeaderSize && len(w.unread) >= int(binary.BigEndian.Uint32(w.unread))
}

// next returns a frame, which is valid until the next read.
func (w *wire) next() (f amqp.Frame, code amqp.Code, err error) {
	if f.Raw, err = w.peek(amqp.FrameHeaderSize); err != nil {
		return f, 0, err
	}
	if f.FrameHeader, err = amqp.ParseFrameHeader(f.Raw, amqp.FrameAMQP); err != nil {
		return f, 0, err
	}
	if f.Size > maxFrame {
		return f, 0, amqp.ErrFrameTooLarge
	}
	if f.Raw, err = w.peek(int(f.Size)); err != nil {
		return f, 0, err
	}
	w.unread = w.unread[f.Size:]
	code, _, err = amqp.CutDescriptor(f.Body())
	return f, code, err
}

// expect reads one frame of each kind, and returns the last.
func (w *wire) expect(codes ...amqp.Code) (f amqp.Frame, err error) {
	for _, want := range codes {
		var got amqp.Code
		if f, got, err = w.next(); err != nil {
			return f, fmt.Errorf("waiting for %v: %w", want, err)
		}
		if got != want {
			return f, fmt.Errorf("received %v in place of %v: %.200q", got, want, f.Body())
		}
	}
	return f, nil
}

func (w *wire) write(p []byte) error {
	_, err := w.Write(p)
	return err
}

func (w *wire) send(performatives ...amqp.Value) error { return w.write(frames(performatives...)) }

func frames(performatives ...amqp.Value) (p []byte) {
	for _, performative := range performatives {
		p = amqp.AppendFrame(p, amqp.FrameAMQP, 0, performative, nil)
	}
	return p
}

func open(container string) amqp.Value {
	return amqp.Open{ContainerID: container, MaxFrameSize: amqp.Some[uint32](maxFrame)}.Encode()
}

func begin(remote amqp.Optional[uint16]) amqp.Value {
	return amqp.Begin{RemoteChannel: remote, NextOutgoingID: firstID, IncomingWindow: unlimited, OutgoingWindow: unlimited}.Encode()
}

// flow grants credit on a link, from a peer that has sent and received these numbers of messages.
func flow(handle, credit, sent, received, deliveryCount uint32) amqp.Flow {
	return amqp.Flow{
		NextIncomingID: amqp.Some(firstID + received), IncomingWindow: unlimited,
		NextOutgoingID: firstID + sent, OutgoingWindow: unlimited,
		Handle: amqp.Some(handle), DeliveryCount: amqp.Some(deliveryCount), LinkCredit: amqp.Some(credit),
	}
}
