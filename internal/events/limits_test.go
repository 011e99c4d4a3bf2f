package events

import (
	"errors"
	"fmt"
	"strconv"
	"testing"

	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/refusal"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestTheLimitOnRecentRefusals(t *testing.T) {
	peers.TryLimit(t, "refusals", 100, 1000, "100 are kept", func(t *testing.T, n int) error {
		recent := New(zap.NewNop())
		for i := range n {
			recent.Refused(Client{}, &refusal.Error{Kind: refusal.Credentials, Cause: errors.New(strconv.Itoa(i))})
		}
		kept := recent.Refusals()
		if kept[0].Reason != strconv.Itoa(n-1) {
			t.Errorf("the newest is %q", kept[0].Reason)
		}
		if len(kept) < n {
			return fmt.Errorf("%d are kept", len(kept))
		}
		return nil
	})
}
