package brokers

import (
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

// What the gateway does with a message that it refuses after the first frame rests on this. No gateway takes part.
func TestWhatEachBrokerMakesOfAnAbortedDelivery(t *testing.T) {
	t.Parallel()
	stored := map[peers.Family]int{ // of an aborted message and an ordinary one behind it
		peers.FamilyRabbitMQ: 2,
		peers.FamilyArtemis:  1,
		peers.FamilyBrokerJ:  1,
		peers.FamilyActiveMQ: 0,
	}
	peers.EachBroker(t, func(t *testing.T, broker *peers.Broker) {
		c := wire.Dial(t, broker.Address).Try(wire.Plain("alice", peers.Password("alice"), ""), saslframe.OK)
		c.Send(wire.AMQP, wire.Open("localhost")).ExpectOpen()
		c.Send(wire.Begin()).ExpectFrame(amqp.CodeBegin)
		queues := []string{peers.Queue(), peers.Queue()}
		for handle, queue := range queues {
			broker.DeclareQueue(t, queue)
			target := amqp.Target{Address: amqp.Text(broker.QueueAddress(queue)), Capabilities: []string{"queue"}}
			c.Send(wire.Frame(amqp.Attach{
				Name: queue, Handle: uint32(handle), InitialDeliveryCount: amqp.Some[uint32](0), Source: amqp.Source{}.Encode(), Target: target.Encode(),
			}.Encode())).ExpectFrame(amqp.CodeAttach)
			c.ExpectFrame(amqp.CodeFlow)
		}
		body := amqp.Described(amqp.CodeData, amqp.Binary([]byte("body")))
		transfer := func(fields amqp.Transfer, id uint32, payload []byte) []byte {
			fields.DeliveryID, fields.DeliveryTag, fields.MessageFormat = amqp.Some(id), []byte{byte(id)}, amqp.Some[uint32](0)
			return amqp.AppendFrame(nil, amqp.FrameAMQP, 0, fields.Encode(), payload)
		}
		c.Send(transfer(amqp.Transfer{More: true}, 0, body[:5]), transfer(amqp.Transfer{Aborted: true}, 0, body[5:]),
			transfer(amqp.Transfer{}, 1, body), transfer(amqp.Transfer{Handle: 1}, 2, body))
		broker.WaitDepth(t, queues[1], 1) // The broker has read all that came before.
		broker.WaitDepth(t, queues[0], stored[broker.Family])
	})
}
