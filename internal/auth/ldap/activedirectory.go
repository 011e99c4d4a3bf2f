package ldap

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/go-ldap/ldap/v3"

	"github.com/amqp-gw/amqp-gw/internal/auth"
)

const (
	activeDirectoryCapability = "1.2.840.113556.1.4.800"
	maxDomains                = 1000

	accountName    = "sAMAccountName"
	principalName  = "userPrincipalName"
	objectSID      = "objectSid"
	primaryGroupID = "primaryGroupID"
)

// SettingsAreForActiveDirectory tells it without the network, from attributes that only such a server has.
func (d *Directory) SettingsAreForActiveDirectory() bool {
	written := strings.ToLower(d.options.NameAttribute + " " + d.options.UserFilter)
	return strings.Contains(written, strings.ToLower(accountName)) || strings.Contains(written, strings.ToLower(principalName))
}

// OnActiveDirectory has notice called once, if a login shows that the server is one. Call it before the first login.
func (d *Directory) OnActiveDirectory(notice func()) { d.onActiveDirectory = sync.OnceFunc(notice) }

// isActiveDirectory goes by the user's entry first, as a proxy describes only itself.
func (d *Directory) isActiveDirectory(conn *ldap.Conn, user *ldap.Entry) (bool, error) {
	if user.GetEqualFoldAttributeValue(primaryGroupID) != "" {
		return true, nil
	}
	f, err := d.readForest(conn)
	return err == nil && f.isActiveDirectory, err
}

// forest is what a server says of itself. It is kept until the next reload.
type forest struct {
	isActiveDirectory bool
	domains           map[string]string // as domainOf gives them, by folded NetBIOS name and DNS name
}

func (d *Directory) readForest(conn *ldap.Conn) (*forest, error) {
	if f := d.forest.Load(); f != nil {
		return f, nil
	}
	request := subtree("", "(objectClass=*)", 1, "supportedCapabilities", "configurationNamingContext")
	request.Scope = ldap.ScopeBaseObject
	root, err := searchIfAllowed(conn, request)
	if err != nil {
		return nil, classify("reading the root DSE", err)
	}
	f := &forest{domains: map[string]string{}}
	if len(root) == 1 && slices.Contains(root[0].GetEqualFoldAttributeValues("supportedCapabilities"), activeDirectoryCapability) {
		f.isActiveDirectory = true
		partitions := "CN=Partitions," + root[0].GetEqualFoldAttributeValue("configurationNamingContext")
		domains, err := searchIfAllowed(conn, subtree(partitions, "(nETBIOSName=*)", maxDomains, "nETBIOSName", "dnsRoot", "nCName"))
		if err != nil {
			return nil, classify("reading the forest's domains", err)
		}
		for _, domain := range domains {
			for _, name := range []string{"nETBIOSName", "dnsRoot"} {
				f.domains[auth.FoldName(domain.GetEqualFoldAttributeValue(name))] = domainOf(domain.GetEqualFoldAttributeValue("nCName"))
			}
		}
	}
	d.forest.Store(f)
	return f, nil
}

// searchIfAllowed finds nothing where a server keeps the entries to itself.
func searchIfAllowed(conn *ldap.Conn, request *ldap.SearchRequest) ([]*ldap.Entry, error) {
	result, err := conn.Search(request)
	switch {
	case err == nil:
		return result.Entries, nil
	case ldap.IsErrorAnyOf(err, ldap.LDAPResultNoSuchObject, ldap.LDAPResultInsufficientAccessRights, ldap.LDAPResultUnwillingToPerform):
		return nil, nil
	}
	return nil, err
}

// domainOf returns the domain components at the end of a DN, in lower case.
func domainOf(text string) string {
	dn, err := ldap.ParseDN(text)
	if err != nil {
		return text
	}
	start := len(dn.RDNs)
	for start > 0 && len(dn.RDNs[start-1].Attributes) == 1 && strings.EqualFold(dn.RDNs[start-1].Attributes[0].Type, "dc") {
		start--
	}
	return strings.ToLower((&ldap.DN{RDNs: dn.RDNs[start:]}).String())
}

// split reads CORP\ann and ann@corp.example. The domain is "" for any other form, and for one outside the forest.
func (f *forest) split(user string) (name, domain string) {
	domain, name, found := strings.Cut(user, `\`)
	if !found {
		name, domain, _ = strings.Cut(user, "@")
	}
	if auth.FoldName(name) == "" || domain == "" {
		return "", ""
	}
	return name, f.domains[auth.FoldName(domain)]
}

// findByLogonName finds an account by the names that Windows takes. The user filter must then find the same entry
// by one of its own names, so these forms admit nobody who could not log in without them.
func (d *Directory) findByLogonName(conn *ldap.Conn, user string) (*ldap.Entry, error) {
	f, err := d.readForest(conn)
	switch {
	case errors.Is(err, auth.ErrUnavailable):
		return nil, err
	case err != nil: // Only Active Directory is sure to answer, and elsewhere the name is simply wrong.
		return nil, fmt.Errorf("%w; the name could not be looked up as an Active Directory logon name either: %s", auth.ErrUnknownUser, err.Error())
	case !f.isActiveDirectory:
		return nil, auth.ErrUnknownUser
	}
	// As in Windows, a principal name that was given to an account comes before one that follows from its domain.
	entries, err := d.searchUsers(conn, fill("("+principalName+"=${user})", user, ""), 2, accountName, principalName)
	if name, domain := f.split(user); err == nil && len(entries) == 0 && domain != "" {
		entries, err = d.searchUsers(conn, fill("("+accountName+"=${user})", name, ""), maxDomains, accountName, principalName)
		entries = slices.DeleteFunc(entries, func(entry *ldap.Entry) bool { return domainOf(entry.DN) != domain })
	}
	if err != nil {
		return nil, err
	}
	account, err := onlyUser(entries)
	if err != nil {
		return nil, err
	}
	for _, name := range slices.Concat(account.GetEqualFoldAttributeValues(accountName), account.GetEqualFoldAttributeValues(principalName)) {
		entry, err := d.findUser(conn, name)
		if err == nil && entry.DN == account.DN {
			return entry, nil
		}
		if err != nil && !errors.Is(err, auth.ErrUnknownUser) {
			return nil, err
		}
	}
	return nil, fmt.Errorf("%w: the user filter does not find %.200q by its %s or %s", auth.ErrUnknownUser, account.DN, accountName, principalName)
}

// findPrimaryGroup looks for the user's SID with the group's number in place of its last part.
func findPrimaryGroup(conn *ldap.Conn, user *ldap.Entry) (*ldap.Entry, error) {
	const headerBytes, partBytes = 8, 4
	sid := user.GetEqualFoldRawAttributeValue(objectSID)
	number, err := strconv.ParseUint(user.GetEqualFoldAttributeValue(primaryGroupID), 10, 32)
	if err != nil || len(sid) < headerBytes+partBytes {
		return nil, fmt.Errorf("%w: the primary group of %q is unknown; let the account that searches read %s and %s",
			auth.ErrMisconfigured, user.DN, primaryGroupID, objectSID)
	}
	sid = binary.LittleEndian.AppendUint32(slices.Clone(sid[:len(sid)-partBytes]), uint32(number))
	found, err := searchGroups(conn, domainOf(user.DN), "("+objectSID+"="+ldap.EscapeFilter(string(sid))+")", noAttributes)
	if err != nil {
		return nil, err
	}
	if len(found.Entries) != 1 {
		return nil, fmt.Errorf("%w: the primary group of %q, number %d, cannot be found; let the account that searches read it",
			auth.ErrMisconfigured, user.DN, number)
	}
	return found.Entries[0], nil
}
