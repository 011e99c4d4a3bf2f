package listen

import (
	"strings"
	"testing"
)

func TestATakenPortNamesItsLikeliestHolder(t *testing.T) {
	first, err := TCP("127.0.0.1:0", false)
	if err != nil {
		t.Fatal(err)
	}
	defer first.Close()
	if _, err := TCP(first.Addr().String(), false); err == nil || !strings.Contains(err.Error(), "in use, perhaps by another amqp-gw") {
		t.Errorf("got %v", err)
	}
}
