package upstream

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"syscall"

	"github.com/amqp-gw/amqp-gw/header"
	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/saslframe"
)

// permanentError is a failure that trying again will not mend.
type permanentError struct{ error }

func (e permanentError) Unwrap() error { return e.error }

func isPermanent(err error) bool { return errors.As(err, new(permanentError)) }

// withFix marks a failure as permanent, and adds what cures it if that is known.
func withFix(err error, fix string) error {
	if fix != "" {
		err = fmt.Errorf("%w; %s", err, fix)
	}
	return permanentError{err}
}

func isHangUp(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, syscall.ECONNRESET)
}

// explain puts a failure above TLS into words.
func explain(err error) error {
	mismatch, isMismatch := errors.AsType[*header.MismatchError](err)
	switch {
	case isMismatch:
		return withFix(err, mismatchFix(mismatch))
	case errors.Is(err, saslframe.ErrMalformed), errors.Is(err, saslframe.ErrTooLarge), errors.Is(err, amqp.ErrNotOpen):
		return withFix(err, "check that UPSTREAM names an AMQP 1.0 broker")
	case errors.Is(err, io.EOF):
		return errors.New("it closed the connection without an answer")
	case errors.Is(err, net.ErrClosed): // the end of the context came a moment before the socket's own deadline
		return os.ErrDeadlineExceeded
	}
	return err
}

func mismatchFix(mismatch *header.MismatchError) string {
	const tlsAlert = "\x15\x03"
	layer, isAMQP := header.Parse(mismatch.Received)
	switch {
	case bytes.HasPrefix(mismatch.Received, []byte(tlsAlert)), header.StartsTLS(mismatch.Received):
		return "that port speaks TLS from the first byte; use amqps://"
	case !isAMQP && len(mismatch.Received) == header.Size && bytes.HasPrefix(mismatch.Received, []byte("AMQP")):
		return "check that the broker has AMQP 1.0 turned on"
	case !isAMQP:
		return "check that UPSTREAM has the broker's AMQP port"
	case mismatch.Want == header.TLS:
		return "it does not support starting TLS with an AMQP protocol header; use amqps:// and its TLS port"
	case layer == header.TLS:
		return "it wants TLS; set UPSTREAM_CA, or use amqps://"
	case layer == header.AMQP:
		return "it does not use SASL authentication; set UPSTREAM_LOGIN=none"
	}
	return "it requires a successful SASL login first; check UPSTREAM_LOGIN"
}

// explainDial is explain for a failure that may be one of TLS.
func (p *Pool) explainDial(err error, m *member, login Login) error {
	network, isNetwork := errors.AsType[*net.OpError](err)
	switch {
	case errors.As(err, new(*tls.CertificateVerificationError)):
		return withFix(err, p.certificateFix(err))
	case errors.As(err, new(tls.RecordHeaderError)) && (p.options.Roots != nil || p.options.Certificate != nil):
		return withFix(err, "that port does not speak TLS; use amqp:// without UPSTREAM_CA and UPSTREAM_CERT, or the broker's TLS port")
	case errors.As(err, new(tls.RecordHeaderError)):
		return withFix(err, "that port does not speak TLS; use amqp://, or the broker's TLS port")
	case isNetwork && network.Op == "remote error":
		return withFix(err, p.alertFix(strings.TrimPrefix(network.Err.Error(), "tls: "), m, login))
	}
	return explain(err)
}

// certificateFix is for a broker's certificate that the gateway does not accept.
func (p *Pool) certificateFix(err error) string {
	misnamed, isMisnamed := errors.AsType[x509.HostnameError](err)
	invalid, isInvalid := errors.AsType[x509.CertificateInvalidError](err)
	switch {
	case isMisnamed && len(misnamed.Certificate.DNSNames)+len(misnamed.Certificate.IPAddresses) == 0:
		return "the broker needs a certificate with its name as a subject alternative name"
	case isMisnamed:
		return "set UPSTREAM_SERVER_NAME to a name in the broker's certificate"
	case isInvalid && invalid.Reason == x509.Expired:
		return "renew the broker's certificate, or correct this machine's clock"
	case errors.As(err, new(x509.UnknownAuthorityError)) && p.options.Roots != nil:
		return "UPSTREAM_CA lacks the CA of the broker's certificate, or the broker leaves out an intermediate one"
	case errors.As(err, new(x509.UnknownAuthorityError)), errors.As(err, new(x509.SystemRootsError)):
		return "set UPSTREAM_CA to the CA of the broker's certificate"
	}
	return ""
}

// alertFix is for a broker that ends TLS. It goes by the alert's text, as crypto/tls does not export the type.
func (p *Pool) alertFix(alert string, m *member, login Login) string {
	shown, name := p.options.Certificate, "UPSTREAM_CERT"
	if login.Certificate != nil {
		shown, name = login.Certificate, "the user's certificate"
	}
	switch {
	case alert == "protocol version not supported":
		return "the broker needs TLS 1.2 or later turned on"
	case alert == "unrecognized name":
		return "set UPSTREAM_SERVER_NAME to a name that the broker serves"
	case !m.asksForCertificate.Load() && (alert == "handshake failure" || alert == "insufficient security level"):
		return "the broker shares no cipher suite or key type with the gateway"
	case !m.asksForCertificate.Load() || alert != "handshake failure" && !strings.Contains(alert, "certificate"):
		return ""
	case shown == nil:
		return "the broker wants a client certificate; set UPSTREAM_CERT"
	case len(shown.Certificate) == 0:
		return "the broker wants a client certificate, and the gateway sends none when it logs in with a user's stored password"
	case alert == "expired certificate", alert == "revoked certificate":
		return "replace " + name
	case alert == "unknown certificate authority":
		return "the broker does not trust the CA of " + name
	}
	return "the broker does not accept " + name
}
