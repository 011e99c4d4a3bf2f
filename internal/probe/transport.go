package probe

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"net"
	"net/http"
	"slices"
	"time"

	"github.com/coder/websocket"

	"github.com/amqp-gw/amqp-gw/header"
)

// Certificate is one of those that the peer presented.
type Certificate struct {
	Subject   string    `json:"subject"`
	Issuer    string    `json:"issuer"`
	Names     []string  `json:"names,omitempty"`
	NotBefore time.Time `json:"not_before"`
	NotAfter  time.Time `json:"not_after"`
	SHA256    string    `json:"sha256"`
}

func (w *walk) connect(ctx context.Context, step *Step) error {
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", w.URL.Host)
	if err == nil {
		w.socket, w.conn, step.Result = socket, socket, socket.RemoteAddr().String()
	}
	return err
}

func (w *walk) askForTLS(_ context.Context, step *Step) error {
	err := w.exchangeHeader(header.TLS)
	if err == nil {
		step.Result = "the peer agrees to TLS (id 2)"
	}
	return err
}

func (w *walk) startTLS(ctx context.Context, step *Step) error {
	config := w.TLS.Clone()
	config.GetClientCertificate = func(request *tls.CertificateRequestInfo) (*tls.Certificate, error) {
		if w.askedForCertificate = true; w.TLS.GetClientCertificate != nil {
			return w.TLS.GetClientCertificate(request)
		}
		return new(tls.Certificate), nil
	}
	conn := tls.Client(w.conn, config)
	if err := conn.HandshakeContext(ctx); err != nil {
		if unverified, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
			step.Certificates = describeChain(unverified.UnverifiedCertificates)
		}
		return err
	}
	state := conn.ConnectionState()
	step.Result = tls.VersionName(state.Version) + ", " + tls.CipherSuiteName(state.CipherSuite)
	step.Certificates = describeChain(state.PeerCertificates)
	w.conn, w.secure = conn, true
	return nil
}

func describeChain(chain []*x509.Certificate) (described []Certificate) {
	for _, c := range chain {
		names := slices.Clone(c.DNSNames)
		for _, ip := range c.IPAddresses {
			names = append(names, ip.String())
		}
		sum := sha256.Sum256(c.Raw)
		described = append(described,
			Certificate{c.Subject.String(), c.Issuer.String(), names, c.NotBefore, c.NotAfter, hex.EncodeToString(sum[:])})
	}
	return described
}

func (w *walk) upgrade(ctx context.Context, step *Step) error {
	beneath := w.conn
	target := *w.URL
	target.Scheme, target.User = "ws", nil // any TLS is in place already
	conn, response, err := websocket.Dial(ctx, target.String(), &websocket.DialOptions{
		Subprotocols: []string{"amqp", "AMQPWSB10"},
		HTTPClient: &http.Client{
			Transport:     &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) { return beneath, nil }},
			CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		},
	})
	if response != nil && response.Body != nil {
		response.Body.Close()
	}
	if err != nil {
		step.Fix = upgradeFix(response)
		return err
	}
	w.conn = websocket.NetConn(ctx, conn, websocket.MessageBinary)
	step.Result = "subprotocol " + cmp.Or(conn.Subprotocol(), "not named")
	return nil
}

// upgradeFix takes the answer to an upgrade that failed. Without one, the network's error says more.
func upgradeFix(response *http.Response) string {
	switch {
	case response == nil, response.StatusCode == http.StatusSwitchingProtocols:
		return ""
	case response.StatusCode == http.StatusUnauthorized, response.StatusCode == http.StatusForbidden:
		return "the peer, or a proxy in front of it, does not admit this request; its log should say why"
	case response.StatusCode >= http.StatusInternalServerError:
		return "the peer, or a server behind it, has a fault; its log should name it"
	}
	return "check the URL's scheme, port and path"
}
