// Package sacred is the identity source whose accounts are on SACRED servers.
package sacred

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"net/netip"

	"github.com/amqp-gw/amqp-gw/beepbridge"
	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/config/setting"
	"github.com/amqp-gw/amqp-gw/internal/guard"
	"github.com/amqp-gw/amqp-gw/internal/loader"
	"github.com/amqp-gw/amqp-gw/internal/sacred"
	"github.com/amqp-gw/amqp-gw/internal/tlsfail"
)

// maxOTPsPerAddress keeps one address from taking all of the bridge's places for OTP.
const maxOTPsPerAddress = 4

// Directory is an auth.OTPDirectory. A login does all that it needs of SACRED in one BEEP session.
type Directory struct {
	auth.Replicas
	bridge      *beepbridge.Bridge
	keepSession bool   // SACRED is the route's upstream
	selector    string // of the broker credential to download; "" for none
	passwords   *auth.Queue
	otps        *auth.Queue // bounds each address, and nothing else
}

// New dials nothing. After each contact with a server it tells observe how that did: nil if it is well.
func New(l *loader.Loader, route *config.Route, observe func(url string, problem error)) *Directory {
	settings := route.Sacred
	d := &Directory{
		Replicas: auth.Replicas{Scope: []string{settings.Realm}}, keepSession: route.EndsAtSacred(),
		passwords: auth.NewQueue(int(settings.MaxLogins)), otps: guard.NewQueue[netip.Addr](math.MaxInt, maxOTPsPerAddress),
	}
	if route.Upstream.Login == config.LoginSacred && !d.keepSession {
		d.selector = settings.Selector
	}
	options := beepbridge.Options{
		Roots: l.Trust(setting.SacredCA, settings.CA), Realm: settings.Realm,
		Timeout: settings.Timeout, MaxLogins: int(settings.MaxLogins),
		Observe: func(address string, problem error) { observe("sacred://"+address, problem) },
	}
	for _, server := range settings.Servers {
		options.Servers, d.URLs = append(options.Servers, server.Address), append(d.URLs, server.String())
	}
	var err error
	d.bridge, err = beepbridge.New(options)
	l.Check(setting.Sacred, err)
	return d
}

// Probe goes with each server as far as it can without an account, and tells observe.
func (d *Directory) Probe(ctx context.Context) { d.bridge.Probe(ctx) }

// Account implements auth.Directory.
func (d *Directory) Account(user string) string { return d.bridge.Account(user) }

// Queue implements auth.Directory.
func (d *Directory) Queue() *auth.Queue { return d.passwords }

// CheckPassword implements auth.Directory.
func (d *Directory) CheckPassword(ctx context.Context, user, password string) (auth.Login, error) {
	switch {
	case d.keepSession:
		session, err := d.bridge.Open(ctx, user, password)
		if err != nil {
			return auth.Login{}, classify(err)
		}
		return auth.Login{Identity: d.identity(session.Account()), Session: session}, nil
	case d.selector != "":
		account, open, err := d.bridge.Download(ctx, user, password, d.selector)
		if err != nil {
			return auth.Login{}, classify(err)
		}
		return auth.Login{Identity: d.identity(account), OpenCredential: func(ctx context.Context) (*auth.Credential, error) {
			return asCredential(open(ctx))
		}}, nil
	}
	account, err := d.bridge.Verify(ctx, user, password)
	return auth.Login{Identity: d.identity(account)}, classify(err)
}

// CheckOTP implements auth.OTPDirectory.
func (d *Directory) CheckOTP(ctx context.Context, from netip.Addr, user string, challenge auth.Challenger) (auth.Login, error) {
	leave, ok := d.otps.TryEnter(from)
	if !ok {
		return auth.Login{}, fmt.Errorf("%w: the client's source IP has %d other OTP logins in progress", auth.ErrBusy, maxOTPsPerAddress)
	}
	defer leave()
	var unanswered error
	session, err := d.bridge.OpenOTP(ctx, user, func(text string) (string, error) {
		var response []byte
		response, unanswered = challenge([]byte(text))
		return string(response), unanswered
	})
	if err != nil {
		return auth.Login{}, cmp.Or(unanswered, classify(err))
	}
	if d.keepSession {
		return auth.Login{Identity: d.identity(session.Account()), Session: session}, nil
	}
	defer session.Close()
	if d.selector == "" {
		return auth.Login{Identity: d.identity(session.Account())}, nil
	}
	credential, problem := asCredential(session.Credential(ctx, d.selector))
	return auth.Login{Identity: d.identity(session.Account()), Credential: credential, CredentialErr: problem}, nil
}

func (d *Directory) identity(account string) auth.Identity {
	return auth.Identity{Name: account, Proof: d.Proof()}
}

func asCredential(credential beepbridge.Credential, problem error) (*auth.Credential, error) {
	if problem != nil {
		return nil, classify(problem)
	}
	return (*auth.Credential)(&credential), nil
}

// classify gives the bridge's error its SASL outcome, and the fix.
func classify(err error) error {
	switch {
	case err == nil, errors.Is(err, beepbridge.ErrCredential):
		return err
	case errors.Is(err, beepbridge.ErrDenied):
		return fmt.Errorf("%w: %w", auth.ErrDenied, err)
	case errors.Is(err, beepbridge.ErrMisconfigured):
		return fmt.Errorf("%w: %w%s", auth.ErrMisconfigured, err, fix(err))
	}
	return fmt.Errorf("%w: %w", auth.ErrUnavailable, err)
}

// fix ends the sentence about a server that cannot be used.
func fix(err error) string {
	switch certificate := tlsfail.ServerCertificateFix(err, "SACRED_CA", "SACRED"); {
	case certificate != "":
		return "; " + certificate
	case errors.Is(err, sacred.ErrRealm):
		return "; check SACRED_REALM, and reload if the server's realms have changed"
	case errors.Is(err, sacred.ErrNoPasswords):
		return "; offer only OTP in MECHANISMS"
	case errors.Is(err, sacred.ErrNoOTP):
		return "; take OTP out of MECHANISMS"
	}
	return ""
}
