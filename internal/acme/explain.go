package acme

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"path/filepath"
	"strings"

	protocol "github.com/mholt/acmez/v3/acme"

	"github.com/amqp-gw/amqp-gw/internal/config"
)

const storageFix = "let the gateway's user read and write that folder, or name another in ACME_STORAGE"

// storageError is a failure of the folder, and not of the CA.
type storageError struct{ error }

func (e storageError) Unwrap() error { return e.error }

// explain gives the cause of a failed attempt and its fix. Limited reports whether the CA may count the attempt against a rate limit.
func explain(err error, settings config.ACME) (reason string, limited bool) {
	problem, refused := errors.AsType[protocol.Problem](err)
	request, unanswered := errors.AsType[*url.Error](err)
	switch {
	case errors.Is(err, errLockHeld):
		reason = errLockHeld.Error() + ", and seems to be stuck; find that gateway and restart it"
	case isAccountFault(err):
		reason = fmt.Sprintf("the stored account cannot be used (%.500v); let the gateway's user read and write %s, or delete that folder to register a new account",
			err, filepath.Join(string(settings.Storage), "acme"))
	case errors.As(err, new(storageError)), errors.As(err, new(*fs.PathError)):
		reason = fmt.Sprintf("the state folder cannot be used (%.500v); %s", err, storageFix)
	case refused && problem.Status >= 500:
		reason = fmt.Sprintf("the CA has a fault of its own (%.500s); the gateway keeps trying", problem.Detail)
	case refused:
		kind := strings.TrimPrefix(problem.Type, protocol.ProblemTypeNamespace)
		reason = fmt.Sprintf("the CA refused (%.50s: %.500s); %s", kind, problem.Detail, refusalFix(problem, settings))
		limited = problem.Type != protocol.ProblemTypeBadNonce
	case errors.As(err, new(*tls.CertificateVerificationError)) && unanswered:
		reason = fmt.Sprintf("the CA's own certificate does not verify (%.500v); check ACME_DIRECTORY, and give a private CA's root in ACME_CA", request.Err)
	case unanswered:
		reason = fmt.Sprintf("the CA cannot be reached (%.500v); check ACME_DIRECTORY, and that the gateway may connect to it", request.Err)
	case errors.Is(err, errUnusable):
		reason, limited = fmt.Sprintf("the CA answered, but %.500v", err), true
	default:
		reason = fmt.Sprintf("the order failed (%.500v); if that goes on, check that ACME_DIRECTORY is the URL of an ACME directory", err)
	}
	return strings.Join(strings.Fields(strings.ToValidUTF8(reason, "?")), " "), limited
}

// isAccountFault goes by the text, because certmagic does not wrap these errors.
func isAccountFault(err error) bool {
	return strings.Contains(err.Error(), "getting ACME account: ") || strings.Contains(err.Error(), "could not save account")
}

func refusalFix(problem protocol.Problem, settings config.ACME) string {
	_, ofChallenge := problem.Resource.(protocol.Authorization)
	switch {
	case problem.Type == protocol.ProblemTypeRateLimited:
		return "wait for its limit to pass, and keep ACME_STORAGE across restarts so that certificates are not ordered again"
	case problem.Type == protocol.ProblemTypeExternalAccountRequired:
		return "set ACME_EAB_KEY_ID and ACME_EAB_KEY to what the CA gave you"
	case problem.Type == protocol.ProblemTypeInvalidContact, problem.Type == protocol.ProblemTypeUnsupportedContact:
		return "correct ACME_EMAIL"
	case problem.Type == protocol.ProblemTypeRejectedIdentifier:
		return "it does not issue for this name, so correct ACME_HOSTS or use another CA"
	case problem.Type == protocol.ProblemTypeCAA:
		return "allow this CA in the domain's CAA record"
	case ofChallenge:
		var ways []string
		if settings.HTTPListen != config.Off {
			ways = append(ways, "port 80 there reaches "+settings.HTTPListen+" (ACME_HTTP_LISTEN)")
		}
		if settings.TLSListen != config.Off {
			ways = append(ways, "port 443 there reaches "+settings.TLSListen+" (ACME_TLS_LISTEN)")
		}
		return "check that the name's DNS records lead to this gateway, and that " + strings.Join(ways, " or ")
	case settings.EABKeyID != "":
		return "check ACME_DIRECTORY, ACME_EAB_KEY_ID and ACME_EAB_KEY"
	}
	return "check ACME_DIRECTORY and ACME_HOSTS"
}
