package handshake

import (
	"context"
	"errors"
	"fmt"

	"github.com/amqp-gw/amqp-gw/internal/guard/fleet"
	"github.com/amqp-gw/amqp-gw/internal/refusal"
	"github.com/amqp-gw/amqp-gw/internal/route"
	"github.com/amqp-gw/amqp-gw/internal/transport"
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
		why := "the client sent none; configure it for mTLS, and note that Java sends none if its certificate is from another CA"
		switch {
		case peer.TLS == nil:
			why = "the client must start TLS before it logs in"
		case !t.VerifiedBy(r, serverName):
			why = "the client's server name (SNI) did not choose this route, so the gateway did not ask it for a certificate from this route's CA"
		}
		return r, peer, &refusal.Error{Kind: refusal.TLS, Tell: route.ErrNoCertificate.Error(),
			Cause: fmt.Errorf("%w (TLS_REQUIRE_CLIENT_CERT); %s", route.ErrNoCertificate, why)}
	}
	if err := r.CheckTLSVersion(peer.TLS); err != nil {
		return r, peer, &refusal.Error{Kind: refusal.TLS, Tell: err.Error(), Cause: fmt.Errorf("%w (TLS_MIN_VERSION)", err)}
	}
	return r, peer, nil
}

// Permit is the policy's answer. It is zero while that depends on the open.
type Permit struct {
	route.Verdict
	// Release gives back the user's connection slot. It is set once the client is admitted.
	Release func()
	refusal error
}

// screen decides what the policy can without knowing the vhost and the container id.
func screen(ctx context.Context, slots *fleet.Fleet, r *route.Route, c *route.Client, peer transport.Peer) Permit {
	if r.Policy == nil || !r.Policy.UsesVhosts() && !r.Policy.UsesContainers() {
		return admit(ctx, slots, r, c, peer)
	}
	if err := r.Policy.Screen(c.ForPolicy(peer)); err != nil && !r.PolicyMode.Audits() {
		return refusedBy(err)
	}
	return Permit{}
}

// admit asks the policy, and takes one of the user's connection slots. It takes one without a limit too, since a reload may bring that.
func admit(ctx context.Context, slots *fleet.Fleet, r *route.Route, c *route.Client, peer transport.Peer) (p Permit) {
	var err error
	if p.Verdict, err = r.Admit(c, c.ForPolicy(peer)); err != nil {
		return refusedBy(err)
	}
	p.Release, err = slots.Acquire(ctx, c.SlotKey(), p.MaxConnections())
	if err != nil && r.PolicyMode.Audits() {
		p.Audited = p.OverLimit()
		p.Release, err = slots.Acquire(ctx, c.SlotKey(), 0)
	}
	if err != nil {
		sentence := p.OverLimit().Reason
		return Permit{refusal: &refusal.Error{Kind: refusal.Limit, Tell: sentence, Cause: errors.New(sentence + " (max_connections in POLICY_FILE)")}}
	}
	return p
}

func refusedBy(sentence error) Permit {
	return Permit{refusal: &refusal.Error{Kind: refusal.Policy, Tell: sentence.Error(), Cause: fmt.Errorf("%w; see POLICY_FILE", sentence)}}
}
