package config

import (
	"fmt"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestLimitsOfSettings(t *testing.T) {
	with := func(setting string) error {
		_, err := load("UPSTREAM=amqp://broker", "TLS_CERT=c.pem", setting)
		return err
	}
	frame := func(_ *testing.T, n int) error { return with(fmt.Sprint("MAX_SASL_FRAME=", n)) }
	peers.TryLimit(t, "the largest SASL frame", 1<<20, 1<<30, "512 to 1MiB", frame)
	peers.TryLimit(t, "the smallest SASL frame", 512, 1, "512 to 1MiB", frame)
	peers.TryLimit(t, "the shortest token", 16, 1, "at least 16", func(_ *testing.T, n int) error {
		return with("ADMIN_TOKEN=" + strings.Repeat("t", n))
	})
}
