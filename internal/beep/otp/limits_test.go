package otp

import (
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestLimitsOfASequence(t *testing.T) {
	starts := func(_ *testing.T, n int) error {
		_, err := NewState(Params{MD5, n, "seed"}, phrase)
		return err
	}
	peers.TryLimit(t, "the longest", 9999, 1<<30, errSequence.Error(), starts)
	peers.TryLimit(t, "the shortest", 2, 0, errShortSequence.Error(), starts)
	peers.TryLimit(t, "the shortest pass phrase", 10, 0, "10 characters", func(_ *testing.T, n int) error {
		_, err := NewState(NewParams(), strings.Repeat("é", n))
		return err
	})
}
