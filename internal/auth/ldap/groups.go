package ldap

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/go-ldap/ldap/v3"

	"github.com/amqp-gw/amqp-gw/internal/auth"
)

const (
	defaultGroupFilter = "(|(member=${dn})(uniqueMember=${dn})(memberUid=${user}))"
	membersPerSearch   = 100
)

// membership collects the groups of one user.
type membership struct {
	directory *Directory
	conn      *ldap.Conn
	user      *ldap.Entry
	userName  string

	names []string        // of the groups that the settings select
	seen  map[string]bool // the DNs of those, and of the groups that lead to them
	next  []string        // the DNs among them whose own groups are yet to be searched for
}

func (d *Directory) groups(conn *ldap.Conn, name string, user *ldap.Entry) ([]string, error) {
	o := d.options
	if o.GroupBase == "" {
		return nil, nil
	}
	if err := d.bindSearcher(conn); err != nil {
		return nil, err
	}
	m := &membership{directory: d, conn: conn, user: user, userName: name, seen: map[string]bool{}}
	var err error
	if o.NestedGroups {
		err = m.collectNested()
	} else {
		err = m.collect(fill(o.GroupFilter, name, user.DN))
	}
	if err != nil {
		return nil, err
	}
	slices.Sort(m.names)
	return slices.Compact(m.names), nil
}

// collect adds the groups under the group base that a filter finds.
func (m *membership) collect(filter string) error {
	o := m.directory.options
	found, err := searchGroups(m.conn, o.GroupBase, filter, o.GroupAttribute)
	if err != nil {
		return err
	}
	if len(found.Referrals) > 0 {
		// Active Directory refers every search of a whole domain to its other partitions.
		if is, err := m.directory.isActiveDirectory(m.conn, m.user); err != nil {
			return err
		} else if !is {
			return fmt.Errorf("%w: some groups may be at %.200q, and referrals are not followed; "+
				"choose a group base without it, or have the server chain the search", auth.ErrMisconfigured, found.Referrals[0])
		}
	}
	for _, entry := range found.Entries {
		names := entry.GetEqualFoldAttributeValues(o.GroupAttribute)
		if len(names) == 0 {
			return fmt.Errorf("%w: group %q shows no %s; choose another LDAP_GROUP_ATTRIBUTE", auth.ErrMisconfigured, entry.DN, o.GroupAttribute)
		}
		m.names = append(m.names, names...)
	}
	return m.note(found.Entries...)
}

func (m *membership) note(groups ...*ldap.Entry) error {
	for _, group := range groups {
		if !m.seen[group.DN] {
			m.seen[group.DN], m.next = true, append(m.next, group.DN)
		}
	}
	if len(m.seen) > maxGroups {
		return errTooManyGroups
	}
	return nil
}

// otherMemberTerm finds the kinds of membership that count only where the group filter reads them.
var otherMemberTerm = regexp.MustCompile(`\((?i:memberUid|roleOccupant)=\$\{(user|dn)\}\)`)

// collectNested walks up from the user. The way to a group may lead through others that the settings do not
// select, such as Domain Users, so those are followed too. They get no name, and so no grant.
func (m *membership) collectNested() error {
	o := m.directory.options
	activeDirectory, err := m.directory.isActiveDirectory(m.conn, m.user)
	if err != nil {
		return err
	}
	m.next = []string{m.user.DN}
	var bases []string // where to look for the groups that are not selected
	anyGroup := "(|(member=${dn})(uniqueMember=${dn})" + strings.Join(otherMemberTerm.FindAllString(o.GroupFilter, -1), "") + ")"
	switch {
	case activeDirectory:
		bases, anyGroup = slices.Compact([]string{domainOf(m.user.DN), domainOf(o.GroupBase)}), "(member=${dn})"
		if err := m.collectPrimary(); err != nil {
			return err
		}
	case o.GroupFilter != defaultGroupFilter:
		bases = []string{o.GroupBase}
	}
	for len(m.next) > 0 {
		members := m.next[:min(len(m.next), membersPerSearch)]
		m.next = m.next[len(members):]
		if err := m.collect(m.forEach(members, o.GroupFilter)); err != nil {
			return err
		}
		for _, base := range bases {
			found, err := searchGroups(m.conn, base, m.forEach(members, anyGroup), noAttributes)
			if err == nil {
				err = m.note(found.Entries...)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// forEach returns a filter that finds what the given one does for any of the members.
func (m *membership) forEach(members []string, filter string) string {
	filled := make([]string, len(members))
	for i, dn := range members {
		filled[i] = fill(filter, m.userName, dn)
	}
	return "(|" + strings.Join(filled, "") + ")"
}

var memberTerm = regexp.MustCompile(`\((?i:member)(:[\d.]+:)?=\$\{dn\}\)`)

// collectPrimary adds Active Directory's primary group, which does not list the user as a member.
// The rest of the group filter still decides whether the group is selected.
func (m *membership) collectPrimary() error {
	primary, err := findPrimaryGroup(m.conn, m.user)
	if err != nil {
		return err
	}
	filter := "(distinguishedName=${dn})"
	if written := m.directory.options.GroupFilter; memberTerm.MatchString(written) {
		filter = "(&" + filter + memberTerm.ReplaceAllLiteralString(written, filter) + ")"
	}
	if err := m.collect(fill(filter, m.userName, primary.DN)); err != nil {
		return err
	}
	return m.note(primary)
}
