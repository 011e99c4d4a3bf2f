package peers

import (
	"encoding/hex"
	"encoding/json"
	"os"
	"strings"
	"testing"
)

// Capture is a header or frame that a real AMQP peer sent.
type Capture struct {
	Source   string // the peer
	Scenario string // such as "PLAIN" or "bad password"
	Kind     string // such as "header id 3", "sasl-init" or "open"
	Bytes    []byte
}

// Captures returns the recorded AMQP bytes in order, or skips the test.
func Captures(t testing.TB) []Capture {
	t.Helper()
	content, err := os.ReadFile(SharedFile(t, "captures/amqp.json"))
	if err != nil {
		t.Fatal(err)
	}
	var records []struct{ Source, What, Hex string }
	if err := json.Unmarshal(content, &records); err != nil || len(records) == 0 {
		t.Fatalf("%d captures: %v", len(records), err)
	}
	captures := make([]Capture, len(records))
	for i, record := range records {
		captures[i].Source = record.Source
		captures[i].Scenario, captures[i].Kind, _ = strings.Cut(record.What, ": ")
		if captures[i].Bytes, err = hex.DecodeString(record.Hex); err != nil {
			t.Fatal(err)
		}
	}
	return captures
}
