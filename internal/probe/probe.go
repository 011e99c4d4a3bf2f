// Package probe walks an AMQP 1.0 endpoint's layers as a client, and reports each step.
package probe

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/url"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/amqp-gw/amqp-gw/header"
	"github.com/amqp-gw/amqp-gw/internal/tlsfail"
)

// maxFrame bounds what the peer may send in one frame.
const maxFrame = 64 << 10

// Options say what to probe and as whom.
type Options struct {
	URL       *url.URL    // from ParseURL
	TLS       *tls.Config // from tlslayer.ClientConfig; used if the URL or HeaderTLS asks for TLS
	HeaderTLS bool        // start TLS with protocol header id 2

	Mechanism      string // one of Mechanisms; by default the first offered that the credentials fit
	User, Password string
	AllowPlaintext bool // send a password or token without TLS

	Hostname string // of the open frame; by default the TLS server name
}

// Step is one step of the walk. Its text comes from the peer: escape it for a terminal.
type Step struct {
	Name         string  `json:"name"`
	Milliseconds float64 `json:"milliseconds"`
	Result       string  `json:"result,omitempty"`
	Error        string  `json:"error,omitempty"`
	Fix          string  `json:"fix,omitempty"`

	Certificates []Certificate `json:"certificates,omitempty"`
	Mechanisms   []string      `json:"mechanisms,omitempty"`
	Outcome      string        `json:"outcome,omitempty"`
	Open         *Open         `json:"open,omitempty"`
}

var defaultPorts = map[string]string{"amqps": "5671", "amqp": "5672", "wss": "443", "ws": "80"}

// ParseURL reads an endpoint's URL and fills in its port. Its errors quote nothing, since any
// part of a mistyped URL may be a piece of a password.
func ParseURL(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	if err != nil || defaultPorts[u.Scheme] == "" || u.Hostname() == "" {
		return nil, errors.New("write the URL like amqps://host:5671 (or amqp://, wss://, ws://)")
	}
	if _, has := u.User.Password(); has || strings.Contains(u.Path+u.RawQuery+u.Fragment, "@") {
		return nil, errors.New("others can read a password on a command line; leave it out of the URL, and use the prompt or --password-file")
	}
	if !isWebSocket(u) && (strings.Trim(u.Path, "/") != "" || u.RawQuery != "") {
		return nil, errors.New("an AMQP URL has no path or query; choose a virtual host with --vhost")
	}
	u.Host = net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), defaultPorts[u.Scheme]))
	return u, nil
}

func isWebSocket(u *url.URL) bool { return u.Scheme == "ws" || u.Scheme == "wss" }

type walk struct {
	Options
	socket  net.Conn
	conn    net.Conn // the innermost layer so far
	secure  bool
	offered []string

	askedForCertificate bool // by the peer, in the TLS handshake
}

type stage struct {
	name   string
	wanted bool
	run    func(context.Context, *Step) error
}

// errNoCredentials ends a walk that went well as far as it could go.
var errNoCredentials = errors.New("no credentials")

// Run calls report after each step. It stops at the first that fails, and reports whether none did.
func Run(ctx context.Context, options Options, report func(Step)) bool {
	w := &walk{Options: options}
	defer w.hangUp()
	pureTLS := w.URL.Scheme == "amqps" || w.URL.Scheme == "wss"
	for _, stage := range []stage{
		{"connect", true, w.connect},
		{"header", w.HeaderTLS, w.askForTLS},
		{"tls", w.HeaderTLS || pureTLS, w.startTLS},
		{"websocket", isWebSocket(w.URL), w.upgrade},
		{"sasl", w.Mechanism != noSASL, w.readMechanisms},
		{"login", w.Mechanism != noSASL, w.logIn},
		{"open", true, w.open},
		{"session", true, w.begin},
		{"close", true, w.close},
	} {
		if !stage.wanted {
			continue
		}
		step, err := w.take(ctx, stage)
		report(step)
		if err != nil {
			return errors.Is(err, errNoCredentials)
		}
	}
	return true
}

func (w *walk) take(ctx context.Context, stage stage) (Step, error) {
	if socket := w.socket; socket != nil {
		defer context.AfterFunc(ctx, func() { socket.Close() })()
	}
	step, start := Step{Name: stage.name}, time.Now()
	err := stage.run(ctx, &step)
	step.Milliseconds = float64(time.Since(start).Microseconds()) / 1000
	if err != nil && !errors.Is(err, errNoCredentials) {
		cause, fix := w.explain(cmp.Or(ctx.Err(), err))
		step.Error, step.Fix = cause, cmp.Or(step.Fix, fix)
	}
	return step, err
}

func (w *walk) hangUp() {
	if w.socket != nil {
		w.socket.Close() // first, so that no layer waits for the peer's farewell
		w.conn.Close()
	}
}

func (w *walk) exchangeHeader(layer header.Layer) error {
	if _, err := w.conn.Write(layer.Bytes()); err != nil {
		return err
	}
	return header.Expect(w.conn, layer)
}

func (w *walk) explain(err error) (cause, fix string) {
	mismatch, isMismatch := errors.AsType[*header.MismatchError](err)
	switch {
	case errors.Is(err, context.Canceled):
		return "interrupted", ""
	case errors.Is(err, context.DeadlineExceeded), errors.Is(err, os.ErrDeadlineExceeded):
		if w.socket == nil {
			return "no answer in time", "check the host, the port and any firewall, or raise --timeout"
		}
		return "no answer in time", "the peer took the connection, and is slow or waits for another protocol; check the URL's scheme and port, or raise --timeout"
	case isMismatch:
		fix = w.mismatchFix(mismatch)
	case errors.Is(err, syscall.ECONNREFUSED):
		fix = "nothing listens there; check the host and the port"
	case errors.As(err, new(*tls.CertificateVerificationError)):
		fix = tlsfail.ServerCertificateFix(err, "--ca", "the URL or in --server-name")
	case errors.As(err, new(tls.RecordHeaderError)):
		if fix = "that port does not start with TLS; try " + w.otherScheme(); !isWebSocket(w.URL) {
			fix += ", with or without --header-tls"
		}
		if w.HeaderTLS {
			fix = "the peer agreed to TLS, and then sent something else"
		}
	case tlsfail.Alert(err) != "":
		fix = w.alertFix(tlsfail.Alert(err))
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, syscall.ECONNRESET):
		switch {
		case w.secure || w.offered != nil:
		case w.URL.Scheme == "amqps" || w.URL.Scheme == "wss":
			fix = "if that port does not start with TLS, use " + w.otherScheme()
		case !w.HeaderTLS:
			fix = "if that is a TLS port, use " + w.otherScheme()
		}
		return "the peer dropped the connection", fix
	}
	return err.Error(), fix
}

// otherScheme returns the URL's scheme with TLS taken away or added.
func (w *walk) otherScheme() string {
	return map[string]string{"amqp": "amqps://", "amqps": "amqp://", "ws": "wss://", "wss": "ws://"}[w.URL.Scheme]
}

func (w *walk) hasCertificate() bool {
	return w.TLS.GetClientCertificate != nil
}

// alertFix takes the name of the alert with which the peer ended TLS.
func (w *walk) alertFix(alert string) string {
	switch {
	case alert == "protocol version not supported":
		return "the peer has neither TLS 1.2 nor 1.3 turned on"
	case alert == "unrecognized name":
		return "the peer does not serve this name; give another with --server-name"
	case alert == "handshake failure" && !w.askedForCertificate:
		return "the peer shares no cipher suite or curve with the probe, or has no certificate for this name"
	case !strings.Contains(alert, "certificate") && alert != "handshake failure":
		return ""
	case !w.hasCertificate():
		return "the peer wants a client certificate; give one with --cert"
	case alert == "expired certificate":
		return "the certificate in --cert, or one of its CAs, has expired or is not yet valid"
	case alert == "unknown certificate authority":
		return "the peer does not trust the CA of the certificate in --cert; use another, or add its intermediates to the file"
	}
	return "the peer refuses the certificate in --cert; its log should say why"
}

func (w *walk) mismatchFix(mismatch *header.MismatchError) string {
	layer, isAMQP := header.Parse(mismatch.Received)
	switch {
	case header.StartsHTTP(mismatch.Received) && !isWebSocket(w.URL):
		return "that port speaks HTTP; if it takes AMQP over WebSocket, use the scheme ws:// or wss://"
	case header.Describe(mismatch.Received) == "a TLS alert" && !w.secure:
		return "that port starts with TLS; use " + w.otherScheme()
	case !isAMQP:
		return "check the URL's scheme and port, and that the peer has AMQP 1.0 turned on"
	case mismatch.Want == header.TLS:
		return "the peer does not support starting TLS with an AMQP protocol header; leave out --header-tls"
	case layer == header.TLS:
		return "the peer wants TLS; use amqps://, or add --header-tls"
	case layer == header.AMQP:
		return fmt.Sprintf("the peer does not use SASL authentication; add --mechanism %s", strings.ToLower(noSASL))
	}
	return "the peer requires a successful SASL login first; give --user or --cert"
}
