package gateway

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"sync"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/guard"
	"github.com/amqp-gw/amqp-gw/saslframe"
)

// maxChallengesPerSource keeps one address from taking all of the bridge's places for OTP.
const maxChallengesPerSource = 4

// openChallenges counts a route's OTP logins in progress, by source.
type openChallenges struct {
	mu       sync.Mutex
	bySource map[netip.Addr]int
}

// add changes a source's count, unless that would pass the limit.
func (c *openChallenges) add(address netip.Addr, change int) bool {
	source := guard.Source(address)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.bySource == nil {
		c.bySource = map[netip.Addr]int{}
	}
	switch open := c.bySource[source] + change; {
	case open > maxChallengesPerSource:
		return false
	case open == 0:
		delete(c.bySource, source)
	default:
		c.bySource[source] = open
	}
	return true
}

// relayOTP is the route's auth.OneTime. It keeps the BEEP session where the login has a use for it.
func (s *sacredRoute) relayOTP(ctx context.Context, user string, refused error) (auth.Identity, error) {
	h := handshakeOf(ctx)
	if !s.challenges.add(h.source.Addr(), 1) {
		return auth.Identity{}, &refusal{kind: kindCapacity, outcome: saslframe.SysTemp,
			cause: fmt.Errorf("its address has %d other OTP logins in progress", maxChallengesPerSource)}
	}
	defer s.challenges.add(h.source.Addr(), -1)

	var unanswered error
	session, err := s.bridge.OpenOTP(ctx, user, func(challenge string) (string, error) {
		response, err := h.ask([]byte(challenge))
		unanswered = cmp.Or(err, refused)
		return string(response), unanswered
	})
	if err != nil {
		return auth.Identity{}, cmp.Or(unanswered, sacredVerdict(err))
	}
	if h.route.Upstream.Login == config.LoginSacred {
		h.sacredSession = session
	} else {
		session.Close()
	}
	return auth.Identity{Name: session.Account()}, nil
}

// downloadAfterOTP fetches the broker credential for this login alone, and ends the BEEP session.
func (h *handshake) downloadAfterOTP() *sacredLogin {
	session := h.sacredSession
	h.sacredSession = nil
	defer session.Close()
	credential, err := session.Credential(h.ctx, h.route.sacred.selector)
	return &sacredLogin{credential: credential, err: sacredVerdict(err)}
}
