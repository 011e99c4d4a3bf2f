package stream

import (
	"errors"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestTheLimitOnPipes(t *testing.T) {
	peers.TryLimit(t, "at once", 64, 10_000, "no pipe", func(_ *testing.T, n int) (err error) {
		for range n {
			if p, ok := borrowPipe(); ok {
				defer p.release()
			} else {
				err = errors.New("no pipe")
			}
		}
		return err
	})
}
