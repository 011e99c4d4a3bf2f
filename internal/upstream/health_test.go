package upstream

import (
	"errors"
	"net/netip"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestWhichObservationStands(t *testing.T) {
	ip, early, late := netip.MustParseAddr("192.0.2.1"), time.Unix(1, 0), time.Unix(2, 0)
	refused := errors.New("refused")
	for name, c := range map[string]struct {
		first, second observation
		down          bool
	}{
		"the later":                          {observation{began: early}, observation{began: late, problem: refused}, true},
		"not a slow refusal from before":     {observation{began: late}, observation{began: early, problem: refused}, false},
		"a login after a refused login":      {observation{began: early, problem: refused}, observation{began: late, beforeOpen: true}, false},
		"not a login after a refused open":   {observation{began: early, problem: openError{refused}}, observation{began: late, beforeOpen: true}, true},
		"a refused open among newer logins":  {observation{began: late, beforeOpen: true}, observation{began: early, problem: openError{refused}}, true},
		"a whole check after a refused open": {observation{began: early, problem: openError{refused}}, observation{began: late}, false},
	} {
		var h Health
		h.list([]netip.Addr{ip})
		c.first.ip, c.second.ip = ip, ip
		h.observe(c.first)
		if h.observe(c.second); (h.Problem() != nil) != c.down {
			t.Errorf("%s: got %v", name, h.Problem())
		}
	}
}

func TestTheLimitOnTheAddressesOfAName(t *testing.T) {
	peers.TryLimit(t, "addresses", 64, 4000, "left out", func(_ *testing.T, n int) error {
		ips := []netip.Addr{netip.MustParseAddr("2001:db8::1")}
		for len(ips) < n {
			ips = append(ips, ips[len(ips)-1].Next())
		}
		var h Health
		if h.list(ips); len(h.Addresses()) < n {
			return errors.New("left out")
		}
		return nil
	})
}
