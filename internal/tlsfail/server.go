// Package tlsfail says in words why a TLS handshake failed, and names a fix only for the cause that it cures.
//
// crypto/tls has no error values for most failures, so they are told by their text. Tests with real clients hold each of them.
package tlsfail

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strconv"
	"strings"
)

// A Server is the server's side of one handshake, which notes what it needs to explain a failure.
type Server struct {
	net.Conn
	config   *tls.Config
	secured  *tls.Conn
	answered bool    // Something was sent, and so the client may have seen a certificate.
	tail     [7]byte // The last bytes received, which are as long as an alert in the clear.
}

// NewServer prepares for one handshake.
func NewServer(config *tls.Config) *Server { return &Server{config: config} }

// Wrap is tls.Server.
func (s *Server) Wrap(conn net.Conn) *tls.Conn {
	s.Conn = conn
	s.secured = tls.Server(s, s.config)
	return s.secured
}

func (s *Server) Read(p []byte) (int, error) {
	n, err := s.Conn.Read(p)
	fresh := p[max(0, n-len(s.tail)):n]
	copy(s.tail[copy(s.tail[:], s.tail[len(fresh):]):], fresh)
	return n, err
}

func (s *Server) Write(p []byte) (int, error) {
	s.answered = true
	return s.Conn.Write(p)
}

// explained is an error in other words.
type explained struct {
	words string
	cause error
}

func (e explained) Error() string { return e.words }
func (e explained) Unwrap() error { return e.cause }

// Explain wraps the error of the handshake.
func (s *Server) Explain(err error) error { return explained{fmt.Sprintf("%.900s", s.words(err)), err} }

func (s *Server) words(err error) string {
	text := strings.TrimPrefix(err.Error(), "tls: ")
	has := func(part string) bool { return strings.Contains(text, part) }
	unverified, isUnverified := errors.AsType[*tls.CertificateVerificationError](err)
	alert := cmp.Or(Alert(err), s.alertInTheClear())
	switch {
	case isUnverified:
		return s.clientCertificateProblem(unverified.UnverifiedCertificates, unverified.Err)
	case alert != "":
		return s.alertProblem(alert)
	case IsHangUp(err) && !s.answered:
		return "the client hung up before it had sent its TLS ClientHello"
	case IsHangUp(err):
		return "the client hung up in the handshake without a reason; " + s.possibleObjection()
	case has("unsupported versions"):
		return versionProblem(offered(text))
	case has("no cipher suite"):
		return s.cipherProblem(offered(text))
	case has("certificate's signature algorithms"):
		return fmt.Sprintf("the client accepts no signature that the gateway's %v key can make; add a certificate with another kind of key to TLS_CERT", s.keyKind())
	case has("no key exchanges"):
		return "the client offers no key exchange that the gateway has; let it use X25519, P-256, P-384 or P-521"
	case has("invalid signature by the client certificate"):
		return "the client signed with a key that is not its certificate's; give it the key that belongs to it"
	}
	return text
}

// Alert returns the name of the alert with which the peer ended TLS, or "".
func Alert(err error) string {
	if network, ok := errors.AsType[*net.OpError](err); ok && network.Op == "remote error" {
		return strings.TrimPrefix(network.Err.Error(), "tls: ")
	}
	return ""
}

// alertInTheClear finds the alert that OpenSSL sends without encryption when it
// refuses a certificate in TLS 1.3. crypto/tls reports only "bad record MAC" for it.
func (s *Server) alertInTheClear() string {
	if code, ok := bytes.CutPrefix(s.tail[:], []byte("\x15\x03\x03\x00\x02\x02")); ok {
		return strings.TrimPrefix(tls.AlertError(code[0]).Error(), "tls: ")
	}
	return ""
}

// IsHangUp reports whether the peer closed or reset the connection.
func IsHangUp(err error) bool {
	network, isNetwork := errors.AsType[*net.OpError](err)
	return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) ||
		(isNetwork && !network.Timeout() && (network.Op == "read" || network.Op == "write"))
}

func (s *Server) alertProblem(alert string) string {
	leaf := s.certificate()
	switch alert {
	case "unknown certificate authority":
		return fmt.Sprintf("the client does not trust %q, which issued the gateway's certificate; give the client that CA's root, and put any intermediates in TLS_CERT", leaf.Issuer)
	case "expired certificate":
		return "the client refused the gateway's certificate as expired; " + cmp.Or(outOfDate(leaf), "it is valid here, so check the rest of the chain in TLS_CERT, and the client's clock")
	case "revoked certificate":
		return "the client refused the gateway's certificate as revoked; put a new one in TLS_CERT"
	case "bad certificate", "unknown certificate", "unsupported certificate", "error decrypting message":
		return fmt.Sprintf("the client refused the gateway's certificate (alert: %s); %s", alert, cmp.Or(s.knownFault(), s.likelyObjection(alert)))
	case "handshake failure", "internal error": // Some libraries send these for whatever an application's own check refuses.
		return fmt.Sprintf("the client ended the handshake (alert: %s); %s", alert, s.possibleObjection())
	}
	return fmt.Sprintf("the client ended the handshake (alert: %s)", alert)
}

// knownFault says what any client would hold against the certificate, or returns "".
func (s *Server) knownFault() string {
	leaf := s.certificate()
	if usages := leaf.ExtKeyUsage; len(usages) > 0 && !slices.Contains(usages, x509.ExtKeyUsageServerAuth) && !slices.Contains(usages, x509.ExtKeyUsageAny) {
		return "the certificate in TLS_CERT lacks the extended key usage serverAuth; have it issued with that"
	}
	return cmp.Or(outOfDate(leaf), s.WrongName())
}

// likelyObjection is for a certificate without a known fault. Only a client that sent no server name may have expected another.
func (s *Server) likelyObjection(alert string) string {
	leaf := s.certificate()
	trust := fmt.Sprintf("it does not trust %q, which issued the gateway's certificate", leaf.Issuer)
	name := "it dialled an address or name other than " + namesOf(leaf)
	switch {
	case s.secured.ConnectionState().ServerName != "":
		return "most likely " + trust
	case alert == "bad certificate": // OpenSSL has another alert for an issuer.
		return "most likely " + name + ", or " + trust
	}
	return "most likely " + trust + ", or " + name
}

// possibleObjection is for a client that has not said that the certificate was its reason.
func (s *Server) possibleObjection() string {
	return cmp.Or(s.knownFault(), "if it refused the gateway's certificate, "+s.likelyObjection(""))
}

// WrongName says how the certificate misses the name that the client asked for, or returns "".
func (s *Server) WrongName() string {
	name := s.secured.ConnectionState().ServerName
	if leaf := s.certificate(); name != "" && leaf.VerifyHostname(name) != nil {
		return fmt.Sprintf("it asked for the name %.255q, and the certificate is for %s; dial such a name, or add a certificate for this one to TLS_CERT", name, namesOf(leaf))
	}
	return ""
}

func outOfDate(leaf *x509.Certificate) string {
	if problem := validityProblem(leaf); problem != "" {
		return "the certificate in TLS_CERT " + problem
	}
	return ""
}

// hello stands in for the client's, to ask the configuration again what it chose.
func (s *Server) hello() *tls.ClientHelloInfo {
	return &tls.ClientHelloInfo{ServerName: s.secured.ConnectionState().ServerName, SupportedVersions: []uint16{tls.VersionTLS13}}
}

func (s *Server) chosenConfig() *tls.Config {
	if s.config.GetConfigForClient == nil {
		return s.config
	}
	chosen, _ := s.config.GetConfigForClient(s.hello())
	return cmp.Or(chosen, s.config)
}

// certificate returns the one for the client's server name, or an empty one.
func (s *Server) certificate() *x509.Certificate {
	if choose := s.chosenConfig().GetCertificate; choose != nil {
		if certificate, _ := choose(s.hello()); certificate != nil && certificate.Leaf != nil {
			return certificate.Leaf
		}
	}
	return new(x509.Certificate)
}

func (s *Server) keyKind() x509.PublicKeyAlgorithm { return s.certificate().PublicKeyAlgorithm }

// offered reads the list of hexadecimal numbers that ends an error's text.
func offered(text string) (numbers []uint16) {
	_, list, _ := strings.Cut(text, "[")
	for field := range strings.FieldsSeq(strings.TrimSuffix(list, "]")) {
		if number, err := strconv.ParseUint(field, 16, 16); err == nil {
			numbers = append(numbers, uint16(number))
		}
	}
	return numbers
}

func versionProblem(versions []uint16) string {
	const lead = "the client offers only unsupported versions"
	versions = slices.DeleteFunc(versions, func(v uint16) bool { return v > tls.VersionTLS13 })
	switch {
	case len(versions) == 0:
		return lead + "; let it use TLS 1.2 or 1.3"
	case slices.Max(versions) == tls.VersionTLS12:
		return lead + ", up to TLS 1.2, and TLS_MIN_VERSION is 1.3; update the client, or lower that"
	}
	return fmt.Sprintf("%s, up to %s; let it use TLS 1.2 or 1.3", lead, tls.VersionName(slices.Max(versions)))
}

func (s *Server) cipherProblem(suites []uint16) string {
	other := x509.RSA
	if s.keyKind() == x509.RSA {
		other = x509.ECDSA
	}
	var forOther, forOurs bool
	for _, suite := range tls.CipherSuites() {
		if slices.Contains(suites, suite.ID) && strings.Contains(suite.Name, "ECDHE") {
			isOther := strings.Contains(suite.Name, other.String())
			forOther, forOurs = forOther || isOther, forOurs || !isOther
		}
	}
	switch {
	case forOurs:
		return "the client shares cipher suites with the gateway, but no curve; let it use X25519, P-256, P-384 or P-521"
	case forOther:
		return fmt.Sprintf("the client offers only cipher suites for an %v key, and the gateway's is %v; add an %[1]v certificate to TLS_CERT", other, s.keyKind())
	}
	return "the client offers no cipher suite that the gateway has; let it use TLS 1.3, or ECDHE with AES-GCM or ChaCha20"
}

func (s *Server) clientCertificateProblem(chain []*x509.Certificate, err error) string {
	leaf := chain[0]
	lead := fmt.Sprintf("the client's certificate %.200q ", leaf.Subject)
	if problem := certificateProblem(leaf, err, "clientAuth"); problem != "" {
		return lead + problem
	}
	switch {
	case !errors.As(err, new(x509.UnknownAuthorityError)):
		return lead + "does not verify: " + err.Error()
	case differsInEncoding(chain, s.chosenConfig().ClientCAs):
		return lead + encodingProblem
	case strings.Contains(err.Error(), "candidate authority"):
		return lead + "has an issuer whose name is known, but whose key did not sign it; put the right certificate of that CA in TLS_CLIENT_CA"
	case bytes.Equal(leaf.RawIssuer, leaf.RawSubject):
		return lead + "is self-signed; it must come from a CA in TLS_CLIENT_CA, or be listed there itself"
	}
	return lead + fmt.Sprintf("comes from %.200q, which leads to no CA in TLS_CLIENT_CA; add its CA there, or have the client send its intermediates", leaf.Issuer)
}
