package acme

import (
	"strings"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/config"
)

func TestALockHasOneHolderAndTheWaitForItEnds(t *testing.T) {
	settings := config.ACME{Directory: "https://ca.example.test/dir", Storage: config.Path(t.TempDir())}
	first, second := newStore(settings), newStore(settings)
	name := strings.Repeat("a.", 125) + "com"
	unlock, err := first.lock(t.Context(), name)
	if err != nil {
		t.Fatal(err)
	}
	patience := second.files.patience
	second.files.patience = time.Millisecond
	if _, err = second.lock(t.Context(), name); err == nil {
		t.Fatal("two gateways hold one lock")
	}
	if reason, _ := explain(storageError{err}, settings); !strings.Contains(reason, "restart it") {
		t.Errorf("the reason is %q", reason)
	}
	unlock()
	second.files.patience = patience
	if unlock, err = second.lock(t.Context(), name); err != nil {
		t.Fatal(err)
	}
	unlock()
}
