package policy_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/policy"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestLimitsOfAnAddress(t *testing.T) {
	receives := func(t *testing.T, dialect policy.Dialect, address string) error {
		decision, _ := grantOf(t, "a", `receive: "*"`).Link(dialect, policy.Link{Direction: policy.Receive, Address: address})
		if !decision.Allowed {
			return errors.New(decision.Reason)
		}
		return nil
	}
	peers.TryLimit(t, "bytes", 4096, 16<<20, "4096", func(t *testing.T, n int) error {
		return receives(t, policy.Plain, strings.Repeat("a", n))
	})
	peers.TryLimit(t, "a name in RabbitMQ", 255, 4000, "255", func(t *testing.T, n int) error {
		return receives(t, policy.RabbitMQ, "/queue/"+strings.Repeat("a", n))
	})
	peers.TryLimit(t, "wildcards", 4, 1000, "more than 4", func(t *testing.T, n int) error {
		return receives(t, policy.Artemis, "a"+strings.Repeat(".#.a", n))
	})
}
