package upstream_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/upstream"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

const (
	name    = "brokers.test"
	a, b, c = "127.0.0.2", "127.0.0.3", "127.0.0.4"
)

// cluster is one name with three addresses.
type cluster struct {
	*upstream.Pool
	t      *testing.T
	health *upstream.Health
	dns    *peers.DNS
	fronts map[string]*peers.Front
}

func startCluster(t *testing.T, options upstream.Options) cluster {
	k := cluster{t: t, health: &upstream.Health{Name: name}, dns: peers.StartDNS(t), fronts: map[string]*peers.Front{}}
	broker, port := wire.StartBroker(t).Address, peers.FreePort(t)
	for _, ip := range []string{a, b, c} {
		k.fronts[ip] = peers.StartFront(t, fmt.Sprintf("%s:%d", ip, port), broker)
	}
	k.dns.Set(name, a, b, c)
	options.Brokers = []upstream.Broker{{Health: k.health, Address: fmt.Sprintf("%s:%d", name, port)}}
	options.Resolver, options.ConnectTimeout = k.dns.Resolver(), peers.Patience
	k.Pool = upstream.NewPool(options)
	return k
}

func (k cluster) logIn() (ip string, err error) {
	conn, err := k.LogIn(k.t.Context(), upstream.Client{}, upstream.Plain("alice", "any"))
	if err != nil {
		return "", err
	}
	k.t.Cleanup(conn.Close)
	ip, _, _ = strings.Cut(conn.Stream.RemoteAddr().String(), ":")
	return ip, nil
}

func (k cluster) expect(ips ...string) {
	k.t.Helper()
	for i, want := range ips {
		if got, err := k.logIn(); got != want {
			k.t.Fatalf("login %d went to %q (%v), want %s", i+1, got, err, want)
		}
	}
}

func (k cluster) check() { k.Check(k.t.Context(), 0, []*upstream.Health{k.health}) }

// move changes the name, and waits until the pool knows.
func (k cluster) move(ips ...string) {
	k.dns.Set(name, ips...)
	peers.Wait(k.t, "the new addresses", func() bool {
		k.check()
		return slices.EqualFunc(k.health.Addresses(), ips, func(s upstream.AddressState, _ string) bool { return slices.Contains(ips, s.IP.String()) })
	})
}

func TestFailoverAmongTheAddressesOfOneName(t *testing.T) {
	k := startCluster(t, upstream.Options{})
	k.fronts[a].HangsUp.Store(true)
	k.expect(b, b, b, b) // although DNS rotates its answers
	if dials := k.fronts[a].Dials.Load(); dials != 1 || k.health.Problem() != nil {
		t.Errorf("the dead address was dialled %d times, and the name is %v", dials, k.health.Problem())
	}
	k.fronts[a].HangsUp.Store(false)
	k.check()
	k.expect(a, a)

	for _, front := range k.fronts {
		front.HangsUp.Store(true)
	}
	_, err := k.logIn()
	for ip := range k.fronts {
		if !errors.Is(err, upstream.ErrUnreachable) || !strings.Contains(err.Error(), ip) || !strings.Contains(fmt.Sprint(k.health.Problem()), ip) {
			t.Errorf("got %v, and the name is %v; want %s in both", err, k.health.Problem(), ip)
		}
	}
}

func TestLeastConnectionsAmongTheAddressesOfOneName(t *testing.T) {
	k := startCluster(t, upstream.Options{LeastConnections: true})
	k.expect(a, b, c, a)
	k.move(b, c)
	k.expect(b, c)
	k.move(a, b, c) // with the two connections that it still has
	k.expect(b, c, a)
	if n := k.health.Connections.Load(); n != 9 {
		t.Errorf("%d connections in all", n)
	}
}

func TestDialsFollowDNSWithoutChecks(t *testing.T) {
	k := startCluster(t, upstream.Options{})
	k.expect(a)
	for _, want := range []string{c, "", b} {
		k.dns.Set(name, strings.Fields(want)...)
		peers.Wait(t, "clients to go to "+want, func() bool {
			got, err := k.logIn()
			return got == want && (want != "" || strings.Contains(err.Error(), "no such host") && k.health.Problem() != nil)
		})
	}
}

func TestBrokersOutlastAFailureOfDNS(t *testing.T) {
	k := startCluster(t, upstream.Options{})
	changes := make(chan error, 2)
	k.health.LookupChanged = func(problem error) { changes <- problem }
	k.expect(a)
	k.dns.Break(peers.DNSFails)
	k.expect(a, a)
	if <-changes == nil || k.health.Problem() != nil {
		t.Errorf("the failure was not told, or the name is down: %v", k.health.Problem())
	}

	k.dns.Break(peers.DNSSilent)
	k.expect(slices.Repeat([]string{a}, 100)...) // If each waited for DNS, they would take minutes.
	k.dns.Break(peers.DNSWorks)
	k.move(c)
	if problem := <-changes; problem != nil {
		t.Errorf("got %v in place of the recovery", problem)
	}
}

func TestAnUnknownNameIsPassedOver(t *testing.T) {
	alive := wire.StartBroker(t).Address
	unknown := &upstream.Health{Name: name}
	pool := upstream.NewPool(upstream.Options{Resolver: peers.StartDNS(t).Resolver(), ConnectTimeout: time.Minute, Brokers: []upstream.Broker{
		{Health: unknown, Address: name + ":5672"}, {Health: &upstream.Health{Name: alive}, Address: alive},
	}})
	conn, err := pool.LogIn(t.Context(), upstream.Client{}, upstream.Anonymous())
	if err != nil {
		t.Fatal(err)
	}
	if conn.Close(); conn.Broker != alive || unknown.Problem() == nil {
		t.Errorf("got %s, and the other is %v", conn.Broker, unknown.Problem())
	}
}
