package stream

import (
	"bytes"
	"errors"
	"io"
	"testing"
)

func TestSpliceGoesOnWhenStalledPeersHoldEveryPipe(t *testing.T) {
	for held := 0; ; held++ {
		p, ok := borrowPipe()
		if !ok {
			break
		}
		t.Cleanup(p.release)
		if held == maxPipes {
			t.Fatal("the number of pipes has no bound")
		}
	}
	src, sender := sockets(t)
	dst, receiver := sockets(t)
	want, moved, errs := bytes.Repeat([]byte("0123456789"), 100_000), countingMeter{}, make(chan error, 2)
	go func() {
		_, err := sender.Write(want)
		errs <- errors.Join(err, sender.Close())
	}()
	go func() { errs <- errors.Join(New(src).Splice(New(dst), &moved), dst.Close()) }()
	got, err := io.ReadAll(receiver)
	check(t, errors.Join(err, <-errs, <-errs))
	if !bytes.Equal(got, want) || moved.bytes != len(want) || moved.open != 0 {
		t.Errorf("of %d bytes, %d arrived and %d were counted", len(want), len(got), moved)
	}
}

type countingMeter struct{ bytes, open int }

func (m *countingMeter) BeginBatch(size int) { m.bytes, m.open = m.bytes+size, m.open+1 }
func (m *countingMeter) EndBatch()           { m.open-- }
