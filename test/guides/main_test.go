// Package guides follows the manual's guides with test/reader. A guide that needs a costly peer
// has its test in the package that starts that peer anyway.
package guides

import (
	"testing"

	"go.uber.org/goleak"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(peers.Suite(m)) }
