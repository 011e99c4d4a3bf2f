package ldap

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/go-ldap/ldap/v3"

	"github.com/amqp-gw/amqp-gw/internal/auth"
)

func (d *Directory) login(conn *ldap.Conn, user, password string) (auth.Identity, error) {
	o := d.options
	if err := d.bindSearcher(conn); err != nil {
		return auth.Identity{}, err
	}
	entry, err := d.findUser(conn, user)
	if errors.Is(err, auth.ErrUnknownUser) && strings.ContainsAny(user, `@\`) {
		entry, err = d.findByLogonName(conn, user)
	}
	if err != nil {
		return auth.Identity{}, err
	}
	names := entry.GetEqualFoldAttributeValues(o.NameAttribute)
	if len(names) == 1 {
		d.spellings.add(user, names[0])
	}
	if err := bindUser(conn, entry.DN, password); err != nil {
		return auth.Identity{}, err
	}
	if len(names) != 1 {
		return auth.Identity{}, fmt.Errorf("%w: entry %q shows %d values of %s; set LDAP_NAME_ATTRIBUTE to an attribute with exactly one value", auth.ErrMisconfigured, entry.DN, len(names), o.NameAttribute)
	}
	groups, err := d.groups(conn, names[0], entry)
	if err != nil {
		return auth.Identity{}, err
	}
	if d.onActiveDirectory != nil {
		if is, _ := d.isActiveDirectory(conn, entry); is { // A warning is not worth a refusal.
			d.onActiveDirectory()
		}
	}
	return auth.Identity{Name: names[0], Groups: groups, Proof: d.Proof()}, nil
}

var errSeveralUsers = auth.Denied("several LDAP entries match the name; narrow LDAP_USER_FILTER")

// findUser returns the one entry that the user filter finds for a name.
func (d *Directory) findUser(conn *ldap.Conn, user string) (*ldap.Entry, error) {
	o := d.options
	entries, err := d.searchUsers(conn, fill(o.UserFilter, user, ""), 2, o.NameAttribute, objectSID, primaryGroupID)
	if err != nil {
		return nil, err
	}
	return onlyUser(entries)
}

func onlyUser(entries []*ldap.Entry) (*ldap.Entry, error) {
	switch {
	case len(entries) > 1:
		return nil, errSeveralUsers
	case len(entries) == 0 || entries[0].DN == "":
		return nil, auth.ErrUnknownUser
	}
	return entries[0], nil
}

func (d *Directory) searchUsers(conn *ldap.Conn, filter string, limit int, attributes ...string) ([]*ldap.Entry, error) {
	result, err := conn.Search(subtree(d.options.UserBase, filter, limit, attributes...))
	switch {
	case isOverSizeLimit(err):
		return nil, errSeveralUsers
	case ldap.IsErrorWithCode(err, ldap.LDAPResultNoSuchObject):
		return nil, classify("searching for the user: LDAP_USER_BASE does not exist, or the account that searches cannot read it", err)
	case err != nil:
		return nil, classify("searching for the user", err)
	}
	return result.Entries, nil
}

func (d *Directory) bindSearcher(conn *ldap.Conn) error {
	if d.options.BindDN == "" {
		return nil
	}
	if err := conn.Bind(d.options.BindDN, string(d.options.BindPassword)); err != nil {
		step := fmt.Sprintf("binding as %q", d.options.BindDN)
		if reason := logonFailure(err); reason != "" {
			step += " (" + reason + ")"
		}
		return classify(step, err)
	}
	return nil
}

func bindUser(conn *ldap.Conn, dn, password string) error {
	// Without this control, OpenLDAP does not say why it refuses. A server that lacks it passes over it.
	result, err := conn.SimpleBind(ldap.NewSimpleBindRequest(dn, password, []ldap.Control{ldap.NewControlBeheraPasswordPolicy()}))
	if err == nil {
		return nil
	}
	answer, _ := errors.AsType[*ldap.Error](err)
	if !ldap.IsErrorAnyOf(err, ldap.LDAPResultInvalidCredentials, ldap.LDAPResultInappropriateAuthentication,
		ldap.LDAPResultInsufficientAccessRights, ldap.LDAPResultUnwillingToPerform, ldap.LDAPResultConstraintViolation) {
		return classify("binding as the user", err)
	}
	reason, words := logonFailure(err), answer.Err.Error()
	if policy, ok := ldap.FindControl(result.Controls, ldap.ControlTypeBeheraPasswordPolicy).(*ldap.ControlBeheraPasswordPolicy); ok && reason == "" {
		reason = strings.ToLower(policy.ErrorString)
	}
	if strings.Contains(words, password) { // They go to the log.
		words = ""
	}
	wrong := answer.ResultCode == ldap.LDAPResultInvalidCredentials
	switch {
	case reason == wrongPassword, wrong && reason == "" && words == "":
		return auth.ErrWrongPassword
	case reason != "":
		return auth.Denied("the directory refuses the account: " + reason)
	case wrong:
		return fmt.Errorf("%w, or another cause; the directory says: %.200q", auth.ErrWrongPassword, words)
	}
	return auth.Denied(fmt.Sprintf("the directory refuses the account: %s: %.200q", ldap.LDAPResultCodeMap[answer.ResultCode], words))
}

const wrongPassword = "wrong password"

// Active Directory answers every refused bind with invalidCredentials, and puts a Windows error code in the text.
var (
	logonFailureCode = regexp.MustCompile(`AcceptSecurityContext error, data ([0-9a-f]+),`)
	logonFailures    = map[string]string{
		"525": "no such user",
		"52e": wrongPassword,
		"52f": "account restricted",
		"530": "outside its logon hours",
		"531": "not allowed to log on at this domain controller",
		"532": "password expired",
		"533": "account disabled",
		"568": "in too many groups",
		"701": "account expired",
		"773": "password must be changed",
		"775": "account locked",
	}
)

// logonFailure returns Active Directory's reason for refusing a bind, or "".
func logonFailure(err error) string {
	if code := logonFailureCode.FindStringSubmatch(err.Error()); code != nil {
		return logonFailures[code[1]]
	}
	return ""
}
