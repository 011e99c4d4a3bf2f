package gateway

import (
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/amqp-gw/amqp-gw/beepbridge"
	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/upstream"
	"github.com/amqp-gw/amqp-gw/saslframe"
)

const storeCredentialFix = "the user can store one under SACRED_SELECTOR with amqp-gw sacred put --broker-user or --broker-cert"

func credentialRefusal(cause error) error {
	return &refusal{kind: kindUpstream, outcome: saslframe.SysPerm, cause: fmt.Errorf("%w; %s", cause, storeCredentialFix)}
}

// logInThroughSacred is UPSTREAM_LOGIN=sacred. The settings admit only passwords that SACRED checked.
func (h *handshake) logInThroughSacred(exchange auth.Exchange) error {
	switch {
	case h.identity.Source != auth.SourceDirectory:
		return fmt.Errorf("%w: the client has no SACRED account; see UPSTREAM_LOGIN", auth.ErrMisconfigured)
	case !h.route.sacred.isEnd && h.mechanism == auth.OTP:
		return h.presentCredential(h.downloadAfterOTP())
	case !h.route.sacred.isEnd:
		return h.logInWithOwnCredential(exchange)
	case h.sacredSession != nil:
		return nil
	}
	// Its password check was merged with another client's, who got the session.
	user, password, _ := exchange.Password()
	return h.openSacredSession(user, password)
}

func (h *handshake) logInWithOwnCredential(exchange auth.Exchange) error {
	change, _ := h.route.sacred.logins.lastChange(h.identity.Name)
	login := h.sacredLogin(exchange, change)
	err := h.presentCredential(login)
	if err == nil || login.err != nil || login.ended.After(h.since) || h.ctx.Err() != nil {
		return err
	}
	// The credential may have been rotated. A refusal can look like an outage, when one broker
	// is down or TLS just ends; but an outage must not send every retry to SACRED.
	if errors.Is(err, upstream.ErrUnreachable) && time.Since(login.ended) < time.Second {
		return err
	}
	if current := h.sacredLogin(exchange, login.began); !sameCredential(current.credential, login.credential) {
		return h.presentCredential(current)
	} else if login.dropped.Load() {
		current.dropped.Store(true)
	}
	return err
}

func sameCredential(a, b beepbridge.Credential) bool {
	if a.Certificate != nil && b.Certificate != nil {
		return slices.EqualFunc(a.Certificate.Certificate, b.Certificate.Certificate, slices.Equal)
	}
	return a.Certificate == b.Certificate && a.User == b.User && a.Password == b.Password
}

// presentCredential logs in to the broker. The credential chooses between two mechanisms, and nothing else.
func (h *handshake) presentCredential(login *sacredLogin) (err error) {
	if login.err != nil {
		return login.err
	}
	credential := login.credential
	for _, name := range brokerNames(credential) {
		if err := h.route.checkGuest(name, &h.visitor); err != nil {
			return credentialRefusal(fmt.Errorf("the account's broker credential is for guest: %w", err))
		}
	}
	toBroker := upstream.Plain(credential.User, credential.Password)
	if credential.Certificate != nil {
		toBroker = upstream.External(credential.Certificate)
	} else if h.route.upstreamCert != nil {
		// None at all: some brokers take a certificate's name whatever PLAIN says.
		toBroker.Certificate = new(tls.Certificate)
	}
	if h.broker, err = h.route.brokers.LogIn(h.ctx, h.upstreamClient(), toBroker); errors.Is(err, upstream.ErrRefused) {
		login.dropped.Store(true)
		return credentialRefusal(fmt.Errorf("logging in with the account's broker credential %q: %w", h.route.sacred.selector, err))
	}
	return err
}

// brokerNames returns each name that a broker may read from a credential.
func brokerNames(credential beepbridge.Credential) []string {
	if credential.Certificate == nil {
		return []string{credential.User}
	}
	leaf := credential.Certificate.Leaf
	return slices.Concat([]string{leaf.Subject.CommonName}, leaf.DNSNames, leaf.EmailAddresses)
}
