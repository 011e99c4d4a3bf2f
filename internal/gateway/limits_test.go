package gateway

import (
	"context"
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestTheLimitOnRecentRefusals(t *testing.T) {
	peers.TryLimit(t, "refusals", 100, 1000, "100 are kept", func(t *testing.T, n int) error {
		var recent recentRefusals
		for i := range n {
			recent.add(&visitor{}, "credentials", strconv.Itoa(i))
		}
		kept := recent.latest()
		if kept[0].Reason != strconv.Itoa(n-1) {
			t.Errorf("the newest is %q", kept[0].Reason)
		}
		if len(kept) < n {
			return fmt.Errorf("%d are kept", len(kept))
		}
		return nil
	})
}

func TestTheLimitOnCachedCredentials(t *testing.T) {
	peers.TryLimit(t, "users", 10_000, 15_000, "beside 10000", peers.InBubble(func(t *testing.T, n int) error {
		cache, sessions := &sacredLogins{keep: time.Minute}, 0
		logIn := func(user int) {
			cache.get(t.Context(), strconv.Itoa(user), "pw", time.Now(), time.Time{}, func(context.Context, string, string) *sacredLogin {
				sessions++
				return &sacredLogin{began: time.Now(), ended: time.Now()}
			})
		}
		for user := range n {
			logIn(user)
		}
		logIn(0)
		if logIn(n - 1); sessions != n {
			return fmt.Errorf("%d more sessions, beside %d cached", sessions-n, len(cache.entries))
		}
		return nil
	}))
}
