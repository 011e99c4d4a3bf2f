package ldap

import (
	"errors"
	"fmt"
	"strings"

	"github.com/go-ldap/ldap/v3"

	"github.com/amqp-gw/amqp-gw/internal/auth"
)

const (
	maxGroups = 5000
	pageSize  = 500 // Active Directory takes up to 1,000.

	noAttributes = "1.1" // RFC 4511 section 4.5.1.8
)

var errTooManyGroups = fmt.Errorf("%w: the user is in more than the gateway's limit of %d groups", auth.ErrMisconfigured, maxGroups)

func fill(filter, user, dn string) string {
	return strings.NewReplacer("${user}", ldap.EscapeFilter(user), "${dn}", ldap.EscapeFilter(dn)).Replace(filter)
}

func subtree(base, filter string, limit int, attributes ...string) *ldap.SearchRequest {
	return &ldap.SearchRequest{
		BaseDN: base, Scope: ldap.ScopeWholeSubtree, Filter: filter, Attributes: attributes,
		SizeLimit: limit, EnforceSizeLimit: true, // a server may overlook it
	}
}

func isOverSizeLimit(err error) bool {
	return errors.Is(err, ldap.ErrSizeLimitExceeded) || ldap.IsErrorWithCode(err, ldap.LDAPResultSizeLimitExceeded)
}

// searchGroups returns all that match or an error, since a partial list could lift a rule that denies.
func searchGroups(conn *ldap.Conn, base, filter, attribute string) (all ldap.SearchResult, err error) {
	request, paging := subtree(base, filter, maxGroups, attribute), ldap.NewControlPaging(pageSize)
	request.Controls = []ldap.Control{paging}
	for {
		page, err := conn.Search(request)
		if page != nil {
			all.Entries, all.Referrals = append(all.Entries, page.Entries...), append(all.Referrals, page.Referrals...)
		}
		overAdminLimit := ldap.IsErrorWithCode(err, ldap.LDAPResultAdminLimitExceeded)
		switch found := len(all.Entries); {
		case found > maxGroups, found == maxGroups && isOverSizeLimit(err):
			return all, errTooManyGroups
		case isOverSizeLimit(err):
			return all, fmt.Errorf("%w: the server cut the list of groups short at its size limit of %d entries; "+
				"raise that for the account that searches (in OpenLDAP, with size.prtotal in its limits)", auth.ErrMisconfigured, found)
		case overAdminLimit && found == 0 && request.Controls != nil: // OpenLDAP may forbid paging, or pages of this size.
			request.Controls = nil
			continue
		case overAdminLimit:
			return all, classify(fmt.Sprintf("the server cut the list of groups short at an administrative limit, after %d entries", found), err)
		case ldap.IsErrorWithCode(err, ldap.LDAPResultNoSuchObject):
			return all, classify("searching for groups: LDAP_GROUP_BASE does not exist, or the account that searches cannot read it", err)
		case err != nil:
			return all, classify("searching for groups", err)
		}
		next, paged := ldap.FindControl(page.Controls, ldap.ControlTypePaging).(*ldap.ControlPaging)
		if !paged || len(next.Cookie) == 0 {
			return all, nil
		}
		paging.SetCookie(next.Cookie)
	}
}
