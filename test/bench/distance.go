package main

import (
	"net"
	"sync"
	"testing"
	"time"
)

// startDistance returns an address that is a round trip away from target. The kernel accepts
// at once, so the round trip of TCP's handshake is charged to the first bytes instead.
func startDistance(t testing.TB, target string, roundTrip time.Duration) string {
	return listen(t, func(near net.Conn) {
		connected := time.Now().Add(roundTrip)
		far, err := net.Dial("tcp", target)
		if err != nil {
			return
		}
		var both sync.WaitGroup
		both.Go(func() { delay(near, far, connected, roundTrip/2) })
		both.Go(func() { delay(far, near, connected, roundTrip/2) })
		both.Wait()
	})
}

// delay copies bytes, each oneWay late and none setting off before notBefore. Then it closes to.
func delay(from, to net.Conn, notBefore time.Time, oneWay time.Duration) {
	type packet struct {
		data []byte
		due  time.Time
	}
	underWay := make(chan packet, 64)
	go func() {
		defer close(underWay)
		for {
			data := make([]byte, 2048)
			n, err := from.Read(data)
			if err != nil {
				return
			}
			underWay <- packet{data[:n], time.Now().Add(max(0, time.Until(notBefore)) + oneWay)}
		}
	}()
	defer to.Close()
	for p := range underWay {
		time.Sleep(time.Until(p.due))
		_, _ = to.Write(p.data) // the other direction sees the failure too, and closes from
	}
}
