package main

import (
	"bytes"
	"os"
	"testing"
)

func TestTheBinaryIsBuiltWithThisHint(t *testing.T) {
	want, err := hint()
	if err != nil {
		t.Fatal(err)
	}
	if got, err := os.ReadFile("../../cmd/amqp-gw/default.pgo"); err != nil || !bytes.Equal(got, want) {
		t.Errorf("default.pgo differs (%v): run go generate ./test/pgo", err)
	}
}
