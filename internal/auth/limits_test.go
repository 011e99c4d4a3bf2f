package auth_test

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/test/authtest"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestTheLimitOnAGroup(t *testing.T) {
	peers.TryLimit(t, "its name", 1024, 1<<20, "1024", func(t *testing.T, n int) error {
		d := &authtest.Directory{Complete: func(login *auth.Login) { login.Identity.Groups = []string{strings.Repeat("g", n)} }}
		_, err := authtest.Plain(t, authtest.Route(auth.Options{Directory: d}), "a", "secret")
		return err
	})
}

func TestTheLimitsOnTheCache(t *testing.T) {
	fill := func(credential *auth.Credential) func(*testing.T, int) error {
		return peers.InBubble(func(t *testing.T, n int) error {
			d := &authtest.Directory{Complete: func(login *auth.Login) { login.Credential = credential }}
			a := authtest.Route(auth.Options{Directory: d, Cache: time.Minute})
			for user := range n {
				authtest.Must(authtest.Plain(t, a, strconv.Itoa(user), "secret"))
			}
			authtest.Must(authtest.Plain(t, a, "0", "secret"))
			if authtest.Must(authtest.Plain(t, a, strconv.Itoa(n-1), "secret")); d.Calls.Load() != int64(n) {
				return fmt.Errorf("asked %d more times, beside %d cached", d.Calls.Load()-int64(n), a.CacheSize())
			}
			return nil
		})
	}
	peers.TryLimit(t, "passwords", 100_000, 110_000, "1 more times, beside 100000", fill(nil))
	peers.TryLimit(t, "credentials", 10_000, 15_000, "1 more times, beside 10000 ", fill(&auth.Credential{User: "a"}))
}
