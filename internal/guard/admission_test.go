package guard

import (
	"errors"
	"flag"
	"net/netip"
	"slices"
	"sync"
	"testing"

	"pgregory.net/rapid"
)

func TestFitting(t *testing.T) {
	for files, want := range map[int]int{1: 1, 256: 96, 1024: 384, 1 << 20: 524160} {
		if got := fitting(files); got != want {
			t.Errorf("%d files: got %d, want %d", files, got, want)
		}
	}
	if got, _ := NewAdmission(0, 0).Limits(); got != FittingConnections() || 2*got > fileLimit() {
		t.Errorf("the default of %d does not fit %d files", got, fileLimit())
	}
}

func TestFloodDisplacesOnlyItself(t *testing.T) {
	for _, a := range []*Admission{NewAdmission(100, 10), NewAdmission(10, 0)} {
		var evicted []int
		for i := range 700 {
			if i%200 == 50 {
				if _, err := a.Enter(home, func() { t.Error("a bystander was evicted") }); err != nil {
					t.Fatal(err)
				}
			}
			// One /64, however many addresses.
			address := netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, 15: byte(i)})
			if _, err := a.Enter(address, func() { evicted = append(evicted, i) }); err != nil {
				t.Fatal(err)
			}
		}
		if connections, _ := a.Counts(); connections != 10 || !slices.IsSorted(evicted) {
			t.Errorf("%d connections; evicted in the order %v", connections, evicted)
		}
	}
}

func TestBusySidecarPasses(t *testing.T) {
	a := NewAdmission(10000, 8)
	var clients sync.WaitGroup
	for range 8 {
		clients.Go(func() {
			for range 1000 {
				if ticket, err := a.Enter(home, func() {}); err != nil || !ticket.Authenticated() {
					t.Errorf("refused (%v) or evicted", err)
				}
			}
		})
	}
	clients.Wait()
}

func TestAdmissionAgainstAModel(t *testing.T) {
	if err := errors.Join(flag.Set("rapid.seed", "1"), flag.Set("rapid.steps", "100"), flag.Set("rapid.nofailfile", "true")); err != nil {
		t.Fatal(err)
	}
	type connection struct {
		ticket  *Ticket
		address netip.Addr
	}
	addresses := rapid.SampledFrom([]netip.Addr{home, ip("192.0.2.2"), ip("192.0.2.3")})
	rapid.Check(t, func(t *rapid.T) {
		a, limit, handshakeLimit := NewAdmission(6, 4), 6, 4
		var all, open, shaking []*connection // the last is oldest first
		without := func(list []*connection, c *connection) []*connection {
			return slices.DeleteFunc(list, func(other *connection) bool { return other == c })
		}
		held := func(address netip.Addr) []*connection {
			return slices.DeleteFunc(slices.Clone(shaking), func(c *connection) bool { return c.address != address })
		}
		most := func() (n int) {
			for _, c := range shaking {
				n = max(n, len(held(c.address)))
			}
			return n
		}
		pick := func(t *rapid.T) *connection {
			if len(all) == 0 {
				t.Skip()
			}
			return all[len(all)-1-rapid.IntRange(0, len(all)-1).Draw(t, "age")]
		}
		enter := func(t *rapid.T) {
			c := &connection{address: addresses.Draw(t, "address")}
			refused := len(open) > limit || len(open) == limit && most() < 2
			mustEvict, before := len(open) == limit || len(shaking) >= handshakeLimit, len(open)
			var err error
			c.ticket, err = a.Enter(c.address, func() {
				if peers := held(c.address); len(peers) != most() || peers[0] != c {
					t.Fatal("evicted another than the oldest handshake of the greediest source")
				}
				c.ticket.Leave() // no lock is held
				open, shaking = without(open, c), without(shaking, c)
			})
			if (err != nil) != refused || (len(open) < before) != (mustEvict && !refused) {
				t.Fatalf("got %v and %d evictions", err, before-len(open))
			}
			if err == nil {
				all, open, shaking = append(all, c), append(open, c), append(shaking, c)
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"enter": enter, "enter again": enter,
			"authenticate": func(t *rapid.T) {
				c := pick(t)
				if shaking = without(shaking, c); c.ticket.Authenticated() != slices.Contains(open, c) {
					t.Fatal("Authenticated is wrong about the eviction")
				}
			},
			"move": func(t *rapid.T) {
				c := pick(t)
				c.address = addresses.Draw(t, "address")
				if c.ticket.Move(c.address); slices.Contains(shaking, c) {
					shaking = append(without(shaking, c), c)
				}
			},
			"leave": func(t *rapid.T) {
				c := pick(t)
				c.ticket.Leave()
				open, shaking = without(open, c), without(shaking, c)
			},
			"reload": func(t *rapid.T) {
				limit = rapid.IntRange(1, 8).Draw(t, "limit")
				handshakeLimit = rapid.IntRange(1, limit).Draw(t, "handshakes")
				a.SetLimits(limit, handshakeLimit)
			},
			"": func(t *rapid.T) {
				if connections, handshakes := a.Counts(); connections != len(open) || handshakes != len(shaking) || len(a.sources) > handshakes {
					t.Fatalf("counts %d and %d, with %d sources", connections, handshakes, len(a.sources))
				}
			},
		})
	})
}

func TestASparedHandshakeIsEvictedLast(t *testing.T) {
	for _, sources := range []int{1, 100} {
		a := NewAdmission(100, 3)
		var evicted []int
		enter := func(i int) *Ticket {
			ticket, err := a.Enter(netip.AddrFrom4([4]byte{192, 0, 2, byte(i % sources)}), func() { evicted = append(evicted, i) })
			if err != nil {
				t.Fatal(err)
			}
			return ticket
		}
		enter(0).Spare()
		enter(1)
		enter(2)
		enter(3).Spare()
		enter(4).Spare()
		enter(5)
		if want := []int{1, 2, 0}; !slices.Equal(evicted, want) {
			t.Errorf("%d sources: evicted %v, want %v", sources, evicted, want)
		}
	}
}
