package sacred

import (
	"context"
	"fmt"

	"github.com/emersion/go-sasl"

	"github.com/amqp-gw/amqp-gw/internal/beep"
)

const errCertificate loginError = "the client certificate does not log in to any account"

// byCertificate is EXTERNAL, which a session offers only after a verified client certificate.
func byCertificate(ctx context.Context, l *login) sasl.Server {
	return sasl.NewExternalServer(func(authzid string) error {
		user, err := l.session.server.options.CertificateName(l.result.Session.TLS().VerifiedChains[0][0])
		if err != nil {
			return fmt.Errorf("%w: %w", errCertificate, err)
		}
		if _, err := l.lookup(ctx, user); err != nil {
			return err
		}
		if l.missing != nil {
			return errCertificate
		}
		return actAsSelf(user, authzid)
	})
}

// recheckCertificate ends the rights of a login whose certificate has expired, or that a reload has revoked.
// The TLS configuration now in force judges it, as it would a resumed session.
func (s *Server) recheckCertificate(session *beep.Session) error {
	if session.Mechanism() != sasl.External {
		return nil
	}
	state := *session.TLS()
	state.DidResume = true
	if verify := s.options.TLS().VerifyConnection; verify == nil || verify(state) != nil {
		return refuse(beep.CodeAuthRequired, "the certificate of this login is no longer trusted")
	}
	return nil
}
