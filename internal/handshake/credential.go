package handshake

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/refusal"
	"github.com/amqp-gw/amqp-gw/internal/route"
	"github.com/amqp-gw/amqp-gw/internal/transport"
	"github.com/amqp-gw/amqp-gw/internal/upstream"
	"github.com/amqp-gw/amqp-gw/saslframe"
)

func credentialRefusal(cause error) error {
	return &refusal.Error{Kind: refusal.Upstream, Outcome: saslframe.SysPerm, Cause: fmt.Errorf(
		"%w; the user can store one under SACRED_SELECTOR with amqp-gw sacred put --broker-user or --broker-cert", cause)}
}

// logInWithCredential logs in to the broker with the credential that came with the client's login.
// If that is a cached one and fails, it may have been rotated, so it is fetched again.
func logInWithCredential(ctx context.Context, r *route.Route, conn transport.Conn, login auth.Login) (brokerConn, error) {
	broker, refused, err := presentCredential(ctx, r, conn, login)
	// A refusal can look like an outage, when one broker is down or TLS just ends.
	// But an outage must not send every retry to the source.
	outage := errors.Is(err, upstream.ErrUnreachable) && time.Since(login.Checked) < time.Second
	wasCached := login.Credential != nil && login.Password != "" && login.Checked.Before(conn.Since)
	if err != nil && wasCached && !outage && ctx.Err() == nil {
		renewed, renewErr := r.Auth.Renew(ctx, route.AuthPeer(conn.Peer), login)
		if renewErr != nil {
			return broker, renewErr
		}
		if renewed.Credential == nil || !sameCredential(*renewed.Credential, *login.Credential) {
			broker, refused, err = presentCredential(ctx, r, conn, renewed)
		}
		login = renewed
	}
	if refused {
		r.Auth.Forget(login)
	}
	return broker, err
}

func sameCredential(a, b auth.Credential) bool {
	if a.Certificate != nil && b.Certificate != nil {
		return slices.EqualFunc(a.Certificate.Certificate, b.Certificate.Certificate, slices.Equal)
	}
	return a.Certificate == b.Certificate && a.User == b.User && a.Password == b.Password
}

// presentCredential also reports whether the broker refused it. The credential chooses between two mechanisms, and nothing else.
func presentCredential(ctx context.Context, r *route.Route, conn transport.Conn, login auth.Login) (broker brokerConn, refused bool, err error) {
	credential := login.Credential
	switch {
	case errors.Is(login.CredentialErr, auth.ErrUnavailable):
		return broker, false, login.CredentialErr
	case login.CredentialErr != nil:
		return broker, false, credentialRefusal(login.CredentialErr)
	case credential == nil:
		return broker, false, fmt.Errorf("%w: the client has no SACRED account; see UPSTREAM_LOGIN", auth.ErrMisconfigured)
	}
	names, toBroker := []string{credential.User}, upstream.Plain(credential.User, credential.Password)
	if credential.Certificate != nil {
		leaf := credential.Certificate.Leaf // A broker may take the name from any of these fields.
		names, toBroker = slices.Concat([]string{leaf.Subject.CommonName}, leaf.DNSNames, leaf.EmailAddresses), upstream.External(credential.Certificate)
	} else if r.HasUpstreamCertificate() {
		// This shows none at all, since some brokers take a certificate's name whatever PLAIN says.
		toBroker.Certificate = new(tls.Certificate)
	}
	if broker.remoteGuest, err = checkGuest(r, conn.Source.Addr(), names...); err != nil {
		return broker, false, credentialRefusal(fmt.Errorf("the account's broker credential is for guest: %w", err))
	}
	if broker.Conn, err = r.Brokers.LogIn(ctx, onBehalfOf(conn), toBroker); errors.Is(err, upstream.ErrRefused) {
		err = fmt.Errorf("logging in with the account's broker credential %q: %w", r.Sacred.Selector, err)
		if errors.As(err, new(upstream.LoginError)) {
			err = credentialRefusal(err)
		}
		return broker, true, err
	}
	return broker, false, err
}
