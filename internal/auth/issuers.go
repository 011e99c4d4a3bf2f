package auth

import (
	"fmt"
	"slices"
	"strings"
)

// issuerPrefix starts the names and groups of a further issuer. It does not start with tokenPrefix,
// after which the first issuer may put any text, and which a policy may match as jwt:*.
func issuerPrefix(label string) string { return furtherIssuerMark + label + ":" }

const furtherIssuerMark = "jwt-"

// OfIssuer checks what a further issuer has said, and gives it that issuer's prefix whatever other sources the route has.
func (i Identity) OfIssuer(label string) (Identity, error) {
	return withPrefix(i, KindToken, issuerPrefix(label))
}

func (i Identity) isOfFurtherIssuer() bool { return strings.HasPrefix(i.prefix, furtherIssuerMark) }

// checkIssuerPrefixes refuses a name or group that could pass for a further issuer's. Only the
// prefixes in use on this route are reserved, so that no other name stops working. The users file is the operator's own word.
func (a *Authenticator) checkIssuerPrefixes(identity Identity) error {
	if identity.prefix != "" || identity.Kind == KindUsers || len(a.options.IssuerLabels) == 0 {
		return nil
	}
	for _, name := range slices.Concat([]string{identity.Name}, identity.Groups) {
		start, _, hasColon := strings.Cut(FoldName(name), ":")
		if label, marked := strings.CutPrefix(start, furtherIssuerMark); hasColon && marked && slices.Contains(a.options.IssuerLabels, label) {
			return Denied(fmt.Sprintf("the %s's name or group %.80q starts with the prefix of the issuer %s", identity.Kind, name, label))
		}
	}
	return nil
}
