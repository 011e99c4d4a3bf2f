package handshake

import (
	"context"
	"errors"
	"fmt"

	"github.com/amqp-gw/amqp-gw/internal/guard/fleet"
	"github.com/amqp-gw/amqp-gw/internal/refusal"
	"github.com/amqp-gw/amqp-gw/internal/route"
	"github.com/amqp-gw/amqp-gw/internal/transport"
	"github.com/amqp-gw/amqp-gw/policy"
)

// chooseRoute returns a client's route, and the peer as that route sees it. A route may come with an error.
func chooseRoute(t *route.Table, peer transport.Peer, hostname string) (*route.Route, transport.Peer, error) {
	serverName := peer.ServerName()
	r := t.Choose(serverName, hostname)
	if r == nil {
		return nil, peer, &refusal.Error{Kind: refusal.Route, Tell: "no route serves this hostname", Cause: fmt.Errorf(
			"no route lists the server name %.255q or the hostname %.255q, and there is no default route", serverName, hostname)}
	}
	// A certificate that another route's CA accepted counts here only if this route's does too.
	if peer.HasCertificate() && !t.VerifiedBy(r, serverName) && r.ClientCA.VerifyClient(*peer.TLS) != nil {
		peer.TLS = new(*peer.TLS)
		peer.TLS.PeerCertificates, peer.TLS.VerifiedChains = nil, nil
	}
	if r.TLS.RequireClientCert && !peer.HasCertificate() {
		return r, peer, &refusal.Error{Kind: refusal.TLS, Tell: route.ErrNoCertificate.Error(),
			Cause: fmt.Errorf("%w (TLS_REQUIRE_CLIENT_CERT)", route.ErrNoCertificate)}
	}
	return r, peer, nil
}

// Permit is the policy's answer. It is zero without a policy, and while the answer depends on the open.
type Permit struct {
	Grant *policy.Grant
	// Release gives back the user's connection slot. It is set with Grant.
	Release func()
	refusal error
}

// screen decides what the policy can without knowing the vhost and the container id.
func screen(ctx context.Context, slots *fleet.Fleet, rules *policy.Policy, c *route.Client, peer transport.Peer) Permit {
	if rules == nil || !rules.UsesVhosts() && !rules.UsesContainers() {
		return admit(ctx, slots, rules, c, peer)
	}
	if err := rules.Screen(c.ForPolicy(peer)); err != nil {
		return refusedBy(err)
	}
	return Permit{}
}

// admit asks the policy, and takes one of the user's connection slots.
func admit(ctx context.Context, slots *fleet.Fleet, rules *policy.Policy, c *route.Client, peer transport.Peer) Permit {
	if rules == nil {
		return Permit{}
	}
	grant, err := rules.Admit(c.ForPolicy(peer))
	if err != nil {
		return refusedBy(err)
	}
	release, err := slots.Acquire(ctx, c.SlotKey(), grant.MaxConnections())
	if err != nil {
		sentence := route.LimitReached(grant.MaxConnections())
		return Permit{refusal: &refusal.Error{Kind: refusal.Limit, Tell: sentence, Cause: errors.New(sentence + " (max_connections in POLICY_FILE)")}}
	}
	return Permit{Grant: grant, Release: release}
}

func refusedBy(sentence error) Permit {
	return Permit{refusal: &refusal.Error{Kind: refusal.Policy, Tell: sentence.Error(), Cause: fmt.Errorf("%w; see POLICY_FILE", sentence)}}
}
