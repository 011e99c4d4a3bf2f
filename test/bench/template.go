package main

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"
	"strconv"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

// firstSerial ends the first message-id. All that follow it have as many digits.
const firstSerial = 100_000_000

// The codes of the types that package amqp does not write.
const nullCode, byteCode, timestampCode, list32Code = 0x40, 0x51, 0x83, 0xd0

// A template is the first frame of a series. Wherever it has firstID or firstSerial, each later frame has the next number.
type template struct {
	frame    []byte
	idsAt    []int
	serialAt int // negative if there is none
	settled  bool
}

func newTemplate(performative amqp.Value, payload []byte) *template {
	t := &template{frame: amqp.AppendFrame(nil, amqp.FrameAMQP, 0, performative, payload)}
	for at := range len(t.frame) - 3 {
		if binary.BigEndian.Uint32(t.frame[at:]) == firstID {
			t.idsAt = append(t.idsAt, at)
		}
	}
	t.serialAt = bytes.Index(t.frame, []byte(strconv.Itoa(firstSerial)))
	return t
}

func data(size int) amqp.Value {
	body := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(body) // it cannot fail
	return amqp.Described(amqp.CodeData, amqp.Binary(body))
}

// plainMessage is settled, and has only an address and a body.
func plainMessage(size int) *template {
	transfer := amqp.Transfer{
		DeliveryID: amqp.Some[uint32](firstID), DeliveryTag: []byte{0}, MessageFormat: amqp.Some[uint32](0), Settled: true,
	}
	content := amqp.Message{Properties: amqp.Properties{To: amqp.Text(address)}, Body: []amqp.Value{data(size)}}
	t := newTemplate(transfer.Encode(), content.Encode())
	t.settled = true
	return t
}

// jmsMessage is a persistent BytesMessage as Qpid JMS sends it, with a JMSType and two properties of the
// application's. Its delivery-id, delivery-tag, message-id and creation-time change with each message.
func jmsMessage(user, to string) *template {
	const queue, bytesMessage = 0, 3
	id := binary.BigEndian.AppendUint32(nil, firstID)
	// Proton-J spells out that a delivery is not settled, and gives the properties the long form of a list.
	transfer := amqp.Composite(amqp.CodeTransfer, amqp.Uint(sending), amqp.Uint(firstID), amqp.Binary(id), amqp.Uint(0), amqp.Bool(false))
	null := amqp.Value{nullCode}
	properties := longList(
		amqp.Text("ID:6f1c2a9e-4b7d-4e35-9a08-d3c5b1e7f260:1:1:1-"+strconv.Itoa(firstSerial)),
		amqp.Binary([]byte(user)), amqp.Text(to), amqp.Text("order.created"), null, null,
		amqp.Symbol("application/octet-stream"), null, null, append(amqp.Value{timestampCode, 0, 0, 0x01, 0xa2}, id...),
	)
	return newTemplate(transfer, slices.Concat(
		amqp.Composite(amqp.CodeHeader, amqp.Bool(true)),
		amqp.Described(amqp.CodeMessageAnnotations, amqp.Map(
			amqp.Symbol("x-opt-jms-dest"), amqp.Value{byteCode, queue},
			amqp.Symbol("x-opt-jms-msg-type"), amqp.Value{byteCode, bytesMessage},
		)),
		amqp.Described(amqp.CodeProperties, properties),
		amqp.Described(amqp.CodeApplicationProperties, amqp.Map(
			amqp.Text("region"), amqp.Text("eu-west"), amqp.Text("attempt"), amqp.Int(1),
		)),
		data(smallSize),
	))
}

func longList(elements ...amqp.Value) amqp.Value {
	content := append(binary.BigEndian.AppendUint32(nil, uint32(len(elements))), slices.Concat(elements...)...)
	return append(binary.BigEndian.AppendUint32([]byte{list32Code}, uint32(len(content))), content...)
}

// acceptance settles one message, as Artemis does for each.
var acceptance = newTemplate(amqp.Disposition{
	Role: amqp.Receiver, First: firstID, Last: amqp.Some[uint32](firstID), Settled: true, State: amqp.Composite(amqp.CodeAccepted),
}.Encode(), nil)

// A series is the frames of one kind that a session sends in one direction.
type series struct {
	*template
	count uint32
	own   []byte // a copy of the template's frame
}

// next returns the next frame, which is valid until the next call.
func (s *series) next() []byte {
	if s.own == nil {
		s.own = slices.Clone(s.frame)
	}
	for _, at := range s.idsAt {
		binary.BigEndian.PutUint32(s.own[at:], firstID+s.count)
	}
	if s.serialAt >= 0 {
		copy(s.own[s.serialAt:], strconv.AppendUint(make([]byte, 0, 10), firstSerial+uint64(s.count), 10))
	}
	s.count++
	return s.own
}

var errAltered = errors.New("a frame was altered, lost or repeated on its way")

// accept checks that frame is the next one, byte for byte.
func (s *series) accept(frame []byte) error {
	if !bytes.Equal(frame, s.next()) {
		s.count--
		return errAltered
	}
	return nil
}
