package probe

import (
	"fmt"
	"strings"
	"testing"

	"github.com/xdg-go/scram"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestTheLimitOnSCRAMIterations(t *testing.T) {
	peers.TryLimit(t, "iterations", 10_000_000, 1<<31-1, "the limit is", func(t *testing.T, n int) error {
		client, err := scram.SHA256.NewClient("alice", "pw", "")
		if err != nil {
			t.Fatal(err)
		}
		conversation := client.NewConversation()
		if _, err := conversation.Step(""); err != nil {
			t.Fatal(err)
		}
		// A wrong nonce stops the library short of seconds of hashing, and shows that it got the challenge.
		if _, err = answer(scram256, conversation, fmt.Sprint("r=wrong,s=eA==,i=", n)); strings.Contains(fmt.Sprint(err), "nonce") {
			return nil
		}
		return fmt.Errorf("the library did not get the challenge: %w", err)
	})
}
