package upstream

import (
	"errors"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestTheLimitOnALoginWhoseFailureCounts(t *testing.T) {
	peers.TryLimit(t, "its response", 448, 64<<10, "does not count", func(t *testing.T, n int) error {
		if new(Pool).mayBeTheClientsFault(t.Context(), Plain("a", strings.Repeat("p", n-len("\x00a\x00")))) {
			return errors.New("does not count")
		}
		return nil
	})
}
