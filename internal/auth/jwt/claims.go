package jwt

import (
	"encoding/json"
	"fmt"
	"strings"

	"github.com/amqp-gw/amqp-gw/internal/auth"
)

type claims map[string]json.RawMessage

// find takes path as a claim's name or, failing that, as a dotted path into objects.
func (c claims) find(path string) json.RawMessage {
	if value, ok := c[path]; ok {
		return value
	}
	for i, r := range path {
		var inner claims
		if r == '.' && json.Unmarshal(c[path[:i]], &inner) == nil {
			return inner.find(path[i+1:])
		}
	}
	return nil
}

// isFalse takes the text "false" too, as some issuers write it.
func isFalse(value json.RawMessage) bool { return strings.Trim(string(value), `"`) == "false" }

func (c claims) name(claim string) (name string, err error) {
	if json.Unmarshal(c.find(claim), &name) != nil {
		return "", auth.Denied(fmt.Sprintf("the token has no text claim %q to take the user name from; see JWT_NAME_CLAIM", claim))
	}
	if claim == "email" && isFalse(c["email_verified"]) {
		return "", auth.Denied("the issuer has not verified the token's e-mail address")
	}
	return name, nil
}

// texts reads a claim that is a list, one text, or absent.
func (c claims) texts(claim string) (texts []string, err error) {
	value := c.find(claim)
	var text string
	switch {
	case value == nil, json.Unmarshal(value, &texts) == nil:
		return texts, nil
	case json.Unmarshal(value, &text) != nil:
		return nil, auth.Denied(fmt.Sprintf("the token's claim %q is neither text nor a list of texts", claim))
	case claim == "scope", claim == "scp", text == "":
		return strings.Fields(text), nil
	}
	return []string{text}, nil
}

// groups refuses a list that the token itself calls incomplete, since a missing group could lift a rule that denies.
func (c claims) groups(claim string) ([]string, error) {
	groups, err := c.texts(claim)
	if err != nil {
		return nil, err
	}
	sign := c.signOfBeingElsewhere(claim)
	if sign == "" && len(groups) == 0 {
		// Entra ID can put groups in a claim of any name, such as roles, and its signs do not say which.
		sign = c.signOfBeingElsewhere("groups")
		if value, has := c["hasgroups"]; has && !isFalse(value) {
			sign = "hasgroups"
		}
	}
	if sign != "" {
		return nil, auth.Denied(fmt.Sprintf("the issuer left the groups out of the token (it has %.80q), as it does when there are too many; "+
			"have it send only the groups that are assigned to this application", sign))
	}
	return groups, nil
}

// signOfBeingElsewhere returns the claim which says that another's value must be fetched, or "".
func (c claims) signOfBeingElsewhere(claim string) string {
	const distributed = "_claim_names" // OpenID Connect Core 5.6.2
	var elsewhere claims
	if value, has := c[distributed]; has && json.Unmarshal(value, &elsewhere) != nil {
		return distributed // It cannot be read, so it may mean any claim.
	}
	for name := range elsewhere {
		if strings.HasPrefix(claim+".", name+".") {
			return distributed
		}
	}
	if elsewhere.find(claim) != nil {
		return distributed
	}
	// Entra ID's reference spells the sign in the first way, and its SAML assertions in the second.
	for _, sign := range []string{claim + ":src1", "http://schemas.microsoft.com/claims/" + claim + ".link"} {
		if _, has := c[sign]; has {
			return sign
		}
	}
	return ""
}
