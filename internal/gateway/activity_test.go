package gateway

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/enforce"
	"github.com/amqp-gw/amqp-gw/internal/route"
)

// countingBackend has the counters that a test gives it.
type countingBackend struct {
	route.Backend
	in, out int64
	links   int
	traffic []enforce.Traffic
}

func (b *countingBackend) Bytes() (in, out int64)          { return b.in, b.out }
func (b *countingBackend) Links(int) ([]enforce.Link, int) { return nil, b.links }

func (b *countingBackend) Sample(time.Duration) (traffic []enforce.Traffic) {
	traffic, b.traffic = b.traffic, nil
	return traffic
}

func (b *countingBackend) pass(direction enforce.Kind, node string, messages, bytes int64) {
	b.traffic = append(b.traffic, enforce.Traffic{Direction: direction, Node: node, Count: enforce.Count{Messages: messages, Bytes: bytes}})
	if direction == enforce.KindSend {
		b.in += bytes
	} else {
		b.out += bytes
	}
}

func addCounted(g *Gateway, user, vhost string) (*session, *countingBackend) {
	backend := &countingBackend{}
	s := &session{id: uint64(g.sessions.count() + 1), gateway: g, backend: backend}
	s.User, s.Route, s.Vhost = user, "main", vhost
	g.sessions.add(s)
	return s, backend
}

func sampleAfter(g *Gateway, elapsed time.Duration) (users, nodes []Busy) {
	time.Sleep(elapsed)
	g.Sample()
	return g.activity.busiest()
}

func TestRatesAddUpByUserAndAddress(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := &Gateway{}
		g.Sample()
		first, one := addCounted(g, "alice", "a")
		_, two := addCounted(g, "alice", "b")
		addCounted(g, "idle", "a")
		gone, three := addCounted(g, "bob", "a")
		one.pass(enforce.KindSend, "orders", 8, 800)
		one.pass(enforce.KindSend, "", 4, 40)
		two.pass(enforce.KindSend, "orders", 4, 400)
		three.pass(enforce.KindReceive, "orders", 20, 2000)
		g.sessions.remove(gone)
		g.activity.collectLast(gone)

		rate := func(messages, bytes float32) enforce.Rate { return enforce.Rate{Messages: messages, Bytes: bytes} }
		users, nodes := sampleAfter(g, 4*time.Second)
		if want := []Busy{{"main", "", "bob", Rates{Out: rate(5, 500)}}, {"main", "", "alice", Rates{In: rate(4, 310)}}}; !slices.Equal(users, want) {
			t.Errorf("users are %v, want %v", users, want)
		}
		if want := []Busy{{"main", "a", "orders", Rates{rate(2, 200), rate(5, 500)}}, {"main", "b", "orders", Rates{In: rate(1, 100)}}}; !slices.Equal(nodes, want) {
			t.Errorf("addresses are %v, want %v", nodes, want)
		}
		if got := g.activity.ratesOf(first); got != (Rates{In: rate(3, 210)}) {
			t.Errorf("the first connection has %v", got)
		}
		if users, nodes = sampleAfter(g, time.Second); len(users)+len(nodes) != 0 || g.activity.ratesOf(first) != (Rates{}) {
			t.Errorf("an idle second left %v, %v and %v", users, nodes, g.activity.ratesOf(first))
		}
	})
}

func TestBusiestAreFewAndIncludeAFloodOfSmallMessages(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := &Gateway{}
		g.Sample()
		_, backend := addCounted(g, "alice", "")
		backend.pass(enforce.KindSend, "flood", 100, 100)
		for i := range int64(3 * keptBusiest) {
			backend.pass(enforce.KindSend, fmt.Sprint("large-", i), 1+i, 1000+i)
		}
		_, nodes := sampleAfter(g, time.Second)
		if len(nodes) != keptBusiest+1 || nodes[0].Name != "large-59" || nodes[keptBusiest].Name != "flood" {
			t.Errorf("got %v", nodes)
		}
	})
}

func TestRankingIsBounded(t *testing.T) {
	r, one := ranking{}, counts{in: enforce.Count{Bytes: 1}}
	for i := range maxActive + 1 {
		r.add("", "", fmt.Sprint(i), one)
	}
	r.add("", "", "0", one)
	if got := r[[3]string{2: "0"}].in.Bytes; len(r) != maxActive || got != 2 {
		t.Errorf("it holds %d names, and %d bytes for the first", len(r), got)
	}
}

func TestEachOrderSortsByItsOwnValue(t *testing.T) {
	// Each sets one value, so that sessions 1, 2 and 3 have the middle, the lowest and the highest.
	texts := []string{"apple", "Banana", "cherry"}
	setters := map[string]func(s *session, b *countingBackend, rank int){
		"id":        func(*session, *countingBackend, int) {},
		"user":      func(s *session, _ *countingBackend, rank int) { s.User = texts[rank] },
		"mechanism": func(s *session, _ *countingBackend, rank int) { s.Mechanism = texts[rank] },
		"route":     func(s *session, _ *countingBackend, rank int) { s.Route = texts[rank] },
		"upstream":  func(s *session, _ *countingBackend, rank int) { s.upstream = texts[rank] },
		"address": func(s *session, _ *countingBackend, rank int) {
			s.Source = netip.MustParseAddrPort(fmt.Sprintf("10.0.0.%d:1", 9+rank))
		},
		"age":       func(s *session, _ *countingBackend, rank int) { s.Since = time.Unix(int64(9-rank), 0) },
		"links":     func(_ *session, b *countingBackend, rank int) { b.links = rank },
		"bytes_in":  func(_ *session, b *countingBackend, rank int) { b.in = int64(rank) },
		"bytes_out": func(_ *session, b *countingBackend, rank int) { b.out = int64(rank) },
		"rate_in":   func(s *session, _ *countingBackend, rank int) { s.sample.rates.In.Bytes = float32(rank) },
		"rate_out":  func(s *session, _ *countingBackend, rank int) { s.sample.rates.Out.Bytes = float32(rank) },
	}
	for key := range sortKeys {
		g := &Gateway{}
		for _, rank := range []int{1, 0, 2} {
			s, backend := addCounted(g, "", "")
			setters[key](s, backend, rank)
		}
		want := []uint64{2, 1, 3}
		if key == "id" {
			want = []uint64{1, 2, 3}
		}
		for _, text := range []string{key, "-" + key} {
			order, err := ParseOrder(text)
			sessions := g.sessions.all()
			order.sort(sessions)
			if got := []uint64{sessions[0].id, sessions[1].id, sessions[2].id}; err != nil || !slices.Equal(got, want) {
				t.Errorf("%s gave %v and %v, want %v", text, got, err, want)
			}
			slices.Reverse(want)
		}
	}
}
