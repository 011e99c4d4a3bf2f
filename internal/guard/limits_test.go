package guard

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestDefaultLimits(t *testing.T) {
	peers.TryLimit(t, "handshakes", 8192, 50_000, "8192 are left", func(t *testing.T, n int) error {
		a, left := NewAdmission(1<<20, 0), n
		for range n {
			if _, err := a.Enter(home, func() { left-- }); err != nil {
				t.Fatal(err)
			}
		}
		if left < n {
			return fmt.Errorf("%d are left", left)
		}
		return nil
	})
	peers.TryLimit(t, "seconds that failures count", 15*60, 86_400, "forgotten", peers.InBubble(func(_ *testing.T, n int) error {
		var b Backoff
		for range 4 {
			b.Failed(home, "alice")
		}
		time.Sleep(peers.Almost(n))
		if b.Failed(home, "alice"); b.Blocked(home, "alice") == 0 {
			return errors.New("forgotten")
		}
		return nil
	}))
}
