package sacred

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/beep"
	"github.com/amqp-gw/amqp-gw/internal/beep/otp"
)

// Reply is a server's answer as it stands, for a caller that passes it on.
type Reply struct {
	// Code is 200, or that of the error.
	Code int
	// XML is the response, an ok element or an error element.
	XML []byte
}

// Call is a request that awaits its reply.
type Call struct{ call *beep.Call }

// Send queues a request without waiting for the replies to earlier ones, up to 128 of them.
// The server takes requests in the order of the calls to Send.
func (c *Client) Send(ctx context.Context, xml []byte) (*Call, error) {
	channel, err := c.open(ctx)
	if err != nil {
		return nil, classify(err)
	}
	call, err := channel.Send(ctx, beep.XML(xml))
	if err != nil {
		return nil, classify(err)
	}
	return &Call{call}, nil
}

func (c *Client) open(ctx context.Context) (channel *beep.Channel, err error) {
	select {
	case channel = <-c.channel:
		defer func() { c.channel <- channel }()
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	if channel != nil {
		return channel, nil
	}
	return c.session.Start(ctx, beep.Proposal{URI: profileURI})
}

// Wait returns the reply, positive or negative. After an error nobody knows whether the request was carried out.
func (c *Call) Wait(ctx context.Context) (Reply, error) {
	body, err := c.body(ctx)
	if refused, ok := errors.AsType[*Error](err); ok {
		text := textEscaper.Replace(strings.Map(dropNonXML, refused.Text))
		return Reply{refused.Code, []byte("<error" + attribute("code", strconv.Itoa(refused.Code)) + ">" + text + "</error>")}, nil
	}
	if err != nil {
		return Reply{}, err
	}
	return Reply{beep.CodeSuccess, body}, nil
}

func dropNonXML(r rune) rune {
	if notXMLChar(r) {
		return -1
	}
	return r
}

func (c *Call) body(ctx context.Context) ([]byte, error) {
	reply, err := c.call.Reply(ctx)
	if err == nil {
		err = errorInReply(reply.Body)
	}
	return reply.Body, classify(err)
}

func (c *Client) ask(ctx context.Context, r request) ([]byte, error) {
	call, err := c.Send(ctx, r.marshal())
	if err != nil {
		return nil, err
	}
	return call.body(ctx)
}

// do makes a request whose reply is ok.
func (c *Client) do(ctx context.Context, r request) error {
	reply, err := c.ask(ctx, r)
	if err != nil {
		return err
	}
	return parseOK(reply)
}

// Ping keeps an idle session alive with an InfoRequest, which costs our server no look at its store.
func (c *Client) Ping(ctx context.Context) error {
	_, err := c.ask(ctx, request{op: opInfo})
	if Code(err) != 0 {
		return nil // Info is optional, and a refusal is as much a sign of life
	}
	return err
}

// Info asks what a new account needs.
func (c *Client) Info(ctx context.Context) (Info, error) {
	reply, err := c.ask(ctx, request{op: opInfo})
	if err != nil {
		return Info{}, err
	}
	info, err := parseInfo(reply)
	info.Dialect, info.Mechanisms = c.session.Dialect(), c.session.Greeting().Mechanisms
	return info, err
}

// NewAccount describes an account to create.
type NewAccount struct {
	User, Password string
	Realm          string // the server's first
	Invitation     string // none
	// OTP, if set, gives the account one-time passwords in place of Password.
	OTP *otp.State
}

// CreateAccount needs no login, and performs none.
func (c *Client) CreateAccount(ctx context.Context, account NewAccount) error {
	if err := CheckName("the account name", account.User); err != nil {
		return err
	}
	r := request{op: opCreate, user: account.User, invitation: account.Invitation}
	if account.OTP != nil {
		return c.enrol(ctx, r, account.OTP.Encode())
	}
	realm, err := c.askRealm(ctx, account.Realm)
	if err != nil {
		return err
	}
	r.realm, r.verifier = realm, Verifier(account.User, realm, account.Password)
	return c.do(ctx, r)
}

func (c *Client) askRealm(ctx context.Context, wanted string) (string, error) {
	info, err := c.Info(ctx)
	if err != nil {
		return "", err
	}
	return pickRealm(wanted, info.Realms)
}

// ChangePassword sets the password of the account that the login opened.
func (c *Client) ChangePassword(ctx context.Context, password string) (err error) {
	if c.user == "" {
		return errors.New("changing a password needs a login")
	}
	if c.realm == "" {
		if c.realm, err = c.askRealm(ctx, ""); err != nil {
			return err
		}
	}
	return c.do(ctx, request{op: opModify, realm: c.realm, verifier: Verifier(c.user, c.realm, password)})
}

// RemoveAccount removes the account and all its credentials.
func (c *Client) RemoveAccount(ctx context.Context) error { return c.do(ctx, request{op: opRemove}) }

func checkSelector(selector string) error { return CheckName("a credential's name", selector) }

// Upload stores a credential. Replacing one with another LastModified is CodeStale.
func (c *Client) Upload(ctx context.Context, credential Credential) error {
	if err := checkSelector(credential.Selector); err != nil {
		return err
	}
	return c.do(ctx, request{op: opUpload, credential: credential})
}

// Download fetches one credential. If there is none, the code is 550.
func (c *Client) Download(ctx context.Context, selector string) (Credential, error) {
	if err := checkSelector(selector); err != nil {
		return Credential{}, err
	}
	credentials, err := c.download(ctx, selector)
	if err != nil {
		return Credential{}, err
	}
	if len(credentials) != 1 || credentials[0].Selector != selector {
		return Credential{}, fmt.Errorf("the SACRED server sent other credentials than %q", selector)
	}
	return credentials[0], nil
}

// DownloadAll fetches the account's credentials, which may be none.
func (c *Client) DownloadAll(ctx context.Context) ([]Credential, error) {
	credentials, err := c.download(ctx, "")
	if Code(err) == beep.CodeNotTaken {
		return nil, nil // a DownloadResponse cannot be empty
	}
	return credentials, err
}

func (c *Client) download(ctx context.Context, selector string) ([]Credential, error) {
	reply, err := c.ask(ctx, request{op: opDownload, selector: selector})
	if err != nil {
		return nil, err
	}
	return parseDownload(reply)
}

// Delete removes a credential. With a lastModified other than its own, it is CodeStale.
func (c *Client) Delete(ctx context.Context, selector string, lastModified *time.Time) error {
	if err := checkSelector(selector); err != nil {
		return err
	}
	return c.do(ctx, request{op: opDelete, selector: selector, modified: lastModified})
}

// DeleteAll removes all credentials of the account.
func (c *Client) DeleteAll(ctx context.Context) error {
	return c.do(ctx, request{op: opDelete, all: true})
}
