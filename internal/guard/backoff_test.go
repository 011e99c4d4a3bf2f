package guard

import (
	"net/netip"
	"strconv"
	"testing"
	"testing/synctest"
	"time"
)

var (
	ip   = netip.MustParseAddr
	home = ip("192.0.2.1")
)

func block(b *Backoff, address netip.Addr, user string) {
	for range FreeFailures + 1 {
		b.Failed(address, user)
	}
}

func TestBackoffSchedule(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var b Backoff
		for i, seconds := range []time.Duration{0, 0, 0, 0, 1, 2, 4, 8, 16, 32, 60, 60} {
			b.Failed(home, "alice")
			if seconds > 0 {
				b.Failed(home, "alice") // adds nothing during a block
			}
			if got := b.Blocked(home, "alice"); got != seconds*time.Second {
				t.Fatalf("after failure %d: blocked for %v, want %d s", i+1, got, seconds)
			}
			time.Sleep(seconds * time.Second)
		}
		time.Sleep(ForgetAfter)
		if b.Failed(home, "alice"); b.Blocked(home, "alice") != 0 {
			t.Error("old failures still count")
		}
	})
}

func TestSuccessForgetsFailuresButLiftsNoBlock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var b Backoff
		block(&b, home, "alice")
		if b.Succeeded(home, "alice") != FirstBlock || b.Blocked(home, "alice") != FirstBlock {
			t.Error("a guess that was under way lifted the block")
		}
		time.Sleep(FirstBlock)
		if b.Succeeded(home, "alice") != 0 {
			t.Error("refused after the block")
		}
		if b.Failed(home, "alice"); b.Blocked(home, "alice") != 0 {
			t.Error("failures outlived a success")
		}
	})
}

func TestBackoffIsBySourceAndUser(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var b Backoff
		block(&b, home, "alice")
		block(&b, ip("2001:db8::1"), "alice")
		for address, want := range map[string]bool{
			"::ffff:192.0.2.1": true, "192.0.2.2": false, "::ffff:192.0.2.2": false, "2001:db8::ffff:2": true, "2001:db8:0:1::1": false,
		} {
			if got := b.Blocked(ip(address), "alice") > 0; got != want || b.Blocked(ip(address), "bob") > 0 {
				t.Errorf("%s: alice blocked is %t, or bob is blocked", address, got)
			}
		}
	})
}

func TestFloodOfNamesWipesNoEntry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var b Backoff
		block(&b, home, "alice")
		for i := range 3 * Buckets * EntriesPerBucket {
			b.Failed(home, strconv.Itoa(i))
		}
		block(&b, home, "bob")
		if b.Blocked(home, "alice") == 0 || b.Blocked(home, "bob") == 0 || b.Blocked(home, "carol") > 0 {
			t.Error("a full table lost a block, took no new one, or blocks a bystander")
		}
	})
}
