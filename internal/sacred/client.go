package sacred

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"time"

	"github.com/emersion/go-sasl"

	"github.com/amqp-gw/amqp-gw/internal/beep"
	"github.com/amqp-gw/amqp-gw/internal/beep/digestmd5"
	"github.com/amqp-gw/amqp-gw/internal/beep/otp"
)

const closeGrace = time.Second

// dialer is shared, so that the process learns only once which servers speak BXXP.
var dialer beep.Dialer

// Client is one session with a SACRED server, always inside verified TLS. Once it has logged in it
// is safe for concurrent use. It ends after five idle minutes, or the server's limit: see Ping.
type Client struct {
	session     *beep.Session
	host        string
	user, realm string // of the login; only one by password has a realm

	// channel holds the SACRED channel, nil until a request needs it. Taking it out is the lock.
	channel chan *beep.Channel
}

// Dial connects to host:port and tunes the session with TLS. The config's ServerName defaults to
// the host. To resume TLS sessions, pass one with a ClientSessionCache each time. Only the dial is bound to ctx.
func Dial(ctx context.Context, address string, config *tls.Config) (*Client, error) {
	c, err := dial(ctx, address, config)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", address, err)
	}
	return c, nil
}

func dial(ctx context.Context, address string, config *tls.Config) (*Client, error) {
	if config.InsecureSkipVerify {
		return nil, fmt.Errorf("%w: its certificate must be verified", ErrUntrusted)
	}
	c := &Client{host: config.ServerName, channel: make(chan *beep.Channel, 1)}
	c.channel <- nil
	if c.host == "" {
		c.host, _, _ = net.SplitHostPort(address)
	}
	settings := beep.Config{ServerName: c.host, Limits: beep.Limits{MaxMessage: maxReplyBytes, MaxBuffered: maxReplyBytes}}
	if deadline, ok := ctx.Deadline(); ok {
		settings.HandshakeTimeout = time.Until(deadline)
	}
	var err error
	if c.session, err = dialer.Dial(ctx, address, settings); err != nil {
		return nil, classifyCleartext(err, ErrUnreachable)
	}
	if err = ErrNoTLS; c.session.Greeting().TLS {
		err = classifyCleartext(c.session.StartTLS(ctx, config), ErrNoTLS)
	}
	if err != nil {
		c.abort()
		return nil, err
	}
	return c, nil
}

// classifyCleartext drops the code of a refusal that anybody may have sent, so that it cannot pass for a verdict on a login.
func classifyCleartext(err, permanent error) error {
	refused, ok := errors.AsType[*Error](classify(err))
	switch {
	case !ok:
		return classify(err)
	case refused.Is(ErrTemporary):
		return fmt.Errorf("%w: %.300q", ErrTemporary, refused.Text)
	}
	return fmt.Errorf("%w: %.300q", permanent, refused.Text)
}

// classify gives an error from the session one of this package's kinds, if any fits.
func classify(err error) error {
	if refused, ok := errors.AsType[*beep.Error](err); ok {
		if refused.Code < 400 { // a negative reply, whatever it says
			return &Error{Code: beep.CodeFailed, Text: refused.Text}
		}
		return &Error{Code: refused.Code, Text: refused.Text}
	}
	if errors.As(err, new(*tls.CertificateVerificationError)) {
		return fmt.Errorf("%w: %w", ErrUntrusted, quotedError{err})
	}
	if errors.Is(err, digestmd5.ErrServerProof) {
		return fmt.Errorf("%w: %w", ErrUntrusted, err)
	}
	gone := []error{io.EOF, io.ErrUnexpectedEOF, beep.ErrTimeout, beep.ErrClosed, beep.ErrReleased}
	if (errors.As(err, new(net.Error)) && !isTLSAlert(err)) || slices.ContainsFunc(gone, func(kind error) bool { return errors.Is(err, kind) }) {
		return fmt.Errorf("%w: %w", ErrUnreachable, err)
	}
	return err
}

// Login logs in with DIGEST-MD5: the password stays here, and the server must prove that it knows
// it too. An empty realm stands for the server's first. After a refusal the session can try again.
func (c *Client) Login(ctx context.Context, user, password, realm string) error {
	return c.LoginChoosing(ctx, password, func([]string) (string, string) { return user, realm })
}

// LoginChoosing is Login for a caller that picks the user and realm once it sees the realms offered.
func (c *Client) LoginChoosing(ctx context.Context, password string, choose func(offered []string) (user, realm string)) error {
	if !c.session.Dialect().Carries(digestmd5.Name) {
		return ErrNoPasswords
	}
	var chosen digestmd5.Credentials
	err := c.loginWith(ctx, digestmd5.NewClient(saslService, c.host, func(offered []string) (_ digestmd5.Credentials, err error) {
		chosen.User, chosen.Realm = choose(offered)
		chosen.Password = password
		chosen.Realm, err = pickRealm(chosen.Realm, offered)
		return chosen, err
	}))
	if err == nil {
		c.user, c.realm = chosen.User, chosen.Realm
	}
	return err
}

func pickRealm(wanted string, offered []string) (string, error) {
	switch {
	case len(offered) == 0 || slices.Contains(offered, wanted):
		return wanted, nil
	case wanted == "":
		return offered[0], nil
	}
	return "", fmt.Errorf("%w: %q is not among %.100q", ErrRealm, wanted, offered[:min(len(offered), 10)])
}

// LoginOTP logs in with a one-time password. An error from respond aborts the exchange.
func (c *Client) LoginOTP(ctx context.Context, user string, respond otp.Responder) error {
	return c.loginAs(ctx, user, otp.NewClient(user, "", respond))
}

// LoginCertificate logs in with the certificate that Dial presented, which must name the user.
func (c *Client) LoginCertificate(ctx context.Context, user string) error {
	if !slices.Contains(c.session.Greeting().Mechanisms, sasl.External) {
		return errors.New("the SACRED server takes no client certificates: its operator can set TLS_CLIENT_CA")
	}
	return c.loginAs(ctx, user, sasl.NewExternalClient(user))
}

func (c *Client) loginAs(ctx context.Context, user string, mechanism sasl.Client) error {
	err := c.loginWith(ctx, mechanism)
	if err == nil {
		c.user = user
	}
	return err
}

// loginWith logs in with any SASL mechanism.
func (c *Client) loginWith(ctx context.Context, mechanism sasl.Client) error {
	return classify(c.session.Authenticate(ctx, mechanism))
}

// TLS returns the state of the session's TLS.
func (c *Client) TLS() tls.ConnectionState { return *c.session.TLS() }

// Done is closed when the session has ended.
func (c *Client) Done() <-chan struct{} { return c.session.Done() }

// Err returns why the session ended, or nil while it lasts.
func (c *Client) Err() error { return classify(c.session.Err()) }

// Close releases the session. It waits at most a second for replies and the server's consent.
func (c *Client) Close() {
	ctx, cancel := context.WithTimeout(context.Background(), closeGrace)
	defer cancel()
	_ = c.session.Release(ctx) // the session ends either way
	c.abort()
}

func (c *Client) abort() {
	c.session.Close()
	<-c.session.Done()
}
