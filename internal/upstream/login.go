package upstream

import (
	"context"
	"crypto/tls"
	"fmt"

	"github.com/emersion/go-sasl"

	"github.com/amqp-gw/amqp-gw/header"
	"github.com/amqp-gw/amqp-gw/saslframe"
)

// Login is what a broker is told first. The zero Login skips SASL.
type Login struct {
	Mechanism   string
	Response    []byte           // nil for none
	Certificate *tls.Certificate // in place of the gateway's own; the broker must then do TLS

	service    bool
	headerOnly bool
}

// Service logs in with the broker's service account.
func Service() Login { return Login{Mechanism: sasl.Plain, service: true} }

// Plain logs in with a password. It sends no authzid, as RabbitMQ drops the connection on any.
func Plain(user, password string) Login {
	return Login{Mechanism: sasl.Plain, Response: []byte("\x00" + user + "\x00" + password)}
}

// External logs in with a client certificate, or the gateway's own if it is nil.
// The response is empty and not null, which some brokers would answer with a challenge.
func External(certificate *tls.Certificate) Login {
	return Login{Mechanism: sasl.External, Response: []byte{}, Certificate: certificate}
}

// Anonymous logs in as nobody.
func Anonymous() Login { return Login{Mechanism: sasl.Anonymous, Response: []byte("amqp-gw")} }

// init has no hostname: some brokers would choose a virtual host by it, unseen by the policy.
func (l Login) init(broker Broker) saslframe.Init {
	if l.service {
		l = Plain(broker.User, broker.Password)
	}
	return saslframe.Init{Mechanism: l.Mechanism, InitialResponse: l.Response}
}

// A LoginError says that a broker judged the login and refused it, so that other credentials might do.
type LoginError struct{ error }

func (e LoginError) Unwrap() error { return e.error }

// LogIn connects to a broker with credentials that are the gateway's to get right.
// Until Conn.Keep, the connection has ctx's deadline and ends with ctx.
// The error wraps ErrUnreachable or ErrRefused.
func (p *Pool) LogIn(ctx context.Context, client Client, login Login) (*Conn, error) {
	return p.connect(ctx, client, login, func(conn *Conn, m *member) error { return p.finishLogin(conn, m, login) })
}

// finishLogin reads the answer to the login that dial has sent.
func (p *Pool) finishLogin(conn *Conn, m *member, login Login) error {
	if login.Mechanism == "" {
		return nil
	}
	var chosenBy string
	if p.options.OwnLogin != nil {
		chosenBy = "UPSTREAM_LOGIN"
	}
	step, err := conn.firstStep(login.Mechanism, chosenBy)
	switch {
	case err != nil:
		return err
	case !step.Done:
		return permanentError{fmt.Errorf("it answered %s with a challenge", login.Mechanism)}
	case step.Code == saslframe.Sys || step.Code == saslframe.SysTemp:
		return fmt.Errorf("it answered the gateway's login with %v", step.Code)
	case step.Code != saslframe.OK:
		return withFix(LoginError{fmt.Errorf("it refused the gateway's %s login (%v)", login.Mechanism, step.Code)}, login.fix(m.Broker, step.Code))
	case login.Mechanism == sasl.Anonymous:
		// RabbitMQ says ok even when it has no anonymous user, and refuses only the next header.
		conn.headerExchanged = true
		return explain(request(conn.Stream, header.AMQP))
	}
	return nil
}

// fix says what to do about a refusal. For a user's own credential, the caller knows better.
func (l Login) fix(broker Broker, code saslframe.Code) string {
	switch {
	case code != saslframe.Auth:
		return "see its log"
	case l.service:
		return "check the account for UPSTREAM_LOGIN=service, in " + broker.AccountSettings
	case l.Mechanism == sasl.Anonymous:
		return "give it an anonymous user, or change UPSTREAM_LOGIN"
	case l.Mechanism == sasl.External && l.Certificate == nil:
		return "it needs an account for the name in UPSTREAM_CERT"
	}
	return ""
}

// Relay is LogIn with a client's own credentials: the broker's answer, whatever it is,
// comes back as a Step, and Conn.Respond goes on from there.
func (p *Pool) Relay(ctx context.Context, client Client, login Login) (conn *Conn, step Step, err error) {
	conn, err = p.connect(ctx, client, login, func(conn *Conn, _ *member) (err error) {
		step, err = conn.firstStep(login.Mechanism, "MECHANISMS")
		return err
	})
	return conn, step, err
}
