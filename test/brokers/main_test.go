// Package brokers tests the gateway before every real broker that test/peers can start.
package brokers

import (
	"testing"

	"go.uber.org/goleak"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(peers.Suite(m)) }
