package ldap

import (
	"fmt"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/test/authtest"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

func optionsFor(slapd *peers.Slapd) config.LDAP {
	return config.LDAP{
		URLs: []string{slapd.URL}, CA: config.Path(slapd.CAFile), Timeout: peers.Patience,
		BindDN: peers.LDAPSearcher, BindPassword: peers.LDAPSearcherPassword, UserBase: peers.LDAPPeople, GroupBase: peers.LDAPGroups,
	}
}

func logIn(t *testing.T, options config.LDAP, user string) (auth.Identity, error) {
	return check(t.Context(), authtest.Must(load(options)), user, peers.LDAPUserPassword)
}

const bobDN = "cn=Bob," + peers.LDAPPeople

func groupDN(name string) string { return "cn=" + name + "," + peers.LDAPGroups }

func group(name string, members ...string) string {
	return fmt.Sprintf("dn: %s\nobjectClass: groupOfNames\ncn: %s\nmember: %s\n\n", groupDN(name), name, strings.Join(members, "\nmember: "))
}

// bobsGroups returns entries for n groups that have bob as a member.
func bobsGroups(n int) string {
	var entries strings.Builder
	for i := range n {
		entries.WriteString(group(fmt.Sprint("g", i), bobDN))
	}
	return entries.String()
}

func TestNestedGroups(t *testing.T) {
	options := optionsFor(peers.StartSlapdWith(t, "", group("team (*)", bobDN, groupDN("amqp-all"))+
		group("amqp-agency", groupDN("team (*)"))+group("amqp-all", groupDN("amqp-agency"), groupDN("dev"))+
		"dn: "+groupDN("unique")+"\nobjectClass: groupOfUniqueNames\ncn: unique\nuniqueMember: "+groupDN("amqp-all")+"\n\n"+
		"dn: "+groupDN("role")+"\nobjectClass: organizationalRole\ncn: role\nroleOccupant: "+groupDN("team (*)")+"\n\n"))
	for _, c := range []struct{ user, filter, direct, nested string }{
		{"bob", "", "bob [team (*)]", "bob [amqp-agency amqp-all team (*) unique]"},
		{"alice", "", "alice [dev ops]", "alice [amqp-agency amqp-all dev ops team (*) unique]"},
		{"o(b)*", "", "o(b)* [ops]", "o(b)* [ops]"},
		{"bob", "(&(cn=amqp-*)(member=${dn}))", "bob []", "bob [amqp-agency amqp-all]"},
		{"bob", "(roleOccupant=${dn})", "bob []", "bob [role]"},
	} {
		for nested, want := range map[bool]string{false: c.direct, true: c.nested} {
			options.GroupFilter, options.NestedGroups = c.filter, nested
			authtest.WantText(t, authtest.Summary(logIn(t, options, c.user)), want)
		}
	}
}

func TestTheWayLeadsThroughEachKindOfGroupThatTheFilterReads(t *testing.T) {
	options := optionsFor(peers.StartSlapdWith(t, "", group("amqp-a", groupDN("posix"))+group("amqp-b", groupDN("role"))+
		"dn: "+groupDN("posix")+"\nobjectClass: posixGroup\ncn: posix\ngidNumber: 7\nmemberUid: bob\n\n"+
		"dn: "+groupDN("role")+"\nobjectClass: organizationalRole\ncn: role\nroleOccupant: "+bobDN+"\n\n"))
	options.NestedGroups = true
	for term, want := range map[string]string{"": "bob []", "(memberuid=${user})": "bob [amqp-a]", "(roleOccupant=${dn})": "bob [amqp-b]"} {
		options.GroupFilter = "(&(cn=amqp-*)(|(member=${dn})" + term + "))"
		authtest.WantText(t, authtest.Summary(logIn(t, options, "bob")), want)
	}
}

func TestAReloadThatTurnsNestedGroupsOnAsksForANewLogin(t *testing.T) {
	options := config.LDAP{URLs: []string{"ldaps://localhost"}, UserBase: "dc=x", GroupBase: "dc=x"}
	identity := auth.Identity{Proof: authtest.Must(load(options)).Proof()}
	options.NestedGroups = true
	_, err := authtest.Must(load(options)).Recheck(identity)
	authtest.WantFailure(t, err, auth.ErrOtherDirectory, "")
}

func TestAListOfGroupsIsWholeOrRefused(t *testing.T) {
	const groups = 2*pageSize + 1
	for lines, want := range map[string]string{
		"sizelimit size.soft=100 size.hard=100 size.prtotal=unlimited": "",
		"sizelimit size=unlimited size.prtotal=disabled":               "",
		"sizelimit size=unlimited size.pr=100":                         "",
		"":                                                             "size limit of 500 entries",
		"sizelimit 1000":                                               "size limit of 1000 entries",
		"sizelimit size=100 size.prtotal=700":                          "size limit of 700 entries",
		"sizelimit size=100 size.prtotal=disabled":                     "size limit of 100 entries",
		"sizelimit size=unlimited size.unchecked=100\nindex uid eq\nindex objectClass eq": "an administrative limit",
	} {
		options := optionsFor(peers.StartSlapdWith(t, lines, bobsGroups(groups)))
		for _, options.NestedGroups = range []bool{false, true} {
			identity, err := logIn(t, options, "bob")
			if want != "" {
				authtest.WantFailure(t, err, auth.ErrMisconfigured, want)
			} else if len(identity.Groups) != groups {
				t.Errorf("%s: got %d groups and %v", lines, len(identity.Groups), err)
			}
		}
	}

	referral := "dn: ou=branch," + peers.LDAPGroups + "\nobjectClass: referral\nobjectClass: extensibleObject\nou: branch\nref: ldap://localhost/ou=branch\n\n"
	_, err := logIn(t, optionsFor(peers.StartSlapdWith(t, "", referral)), "alice")
	authtest.WantFailure(t, err, auth.ErrMisconfigured, "referrals are not followed")
}

func TestTheLimitOnGroupsCountsNestedOnes(t *testing.T) {
	const lines = "sizelimit unlimited\nmaxsize 100000000\nindex objectClass,member,uniqueMember,memberUid eq"
	for n, want := range map[int]string{maxGroups: "<nil>", maxGroups + 1: "limit of 5000 groups"} {
		options := optionsFor(peers.StartSlapdWith(t, lines, bobsGroups(n-1)+group("outer", groupDN("g0"))))
		options.NestedGroups = true
		identity, err := logIn(t, options, "bob")
		if authtest.WantText(t, fmt.Sprint(err), want); err == nil && len(identity.Groups) != n {
			t.Errorf("got %d groups, want %d", len(identity.Groups), n)
		}
	}
}

// OpenLDAP plays an Active Directory behind a proxy, which shows less than the walk needs.
func TestAPrimaryGroupThatCannotBeReadRefusesTheLogin(t *testing.T) {
	const schema = `attributetype ( 1.2.840.113556.1.4.98 NAME 'primaryGroupID' SYNTAX 1.3.6.1.4.1.1466.115.121.1.27 )
attributetype ( 1.2.840.113556.1.4.146 NAME 'objectSid' EQUALITY octetStringMatch SYNTAX 1.3.6.1.4.1.1466.115.121.1.40 )`
	const more = "objectClass: extensibleObject\nprimaryGroupID: 513"
	options := optionsFor(peers.StartSlapdWith(t, schema, person("nosid", more)+person("nogroup", more+"\nobjectSid:: AQIAAAAAAAUVAAAA6AMAAA==")))
	authtest.WantText(t, authtest.Summary(logIn(t, options, "nosid")), "nosid []")
	options.NestedGroups = true
	for user, want := range map[string]string{"nosid": "read primaryGroupID and objectSid", "nogroup": "number 513, cannot be found"} {
		_, err := logIn(t, options, user)
		authtest.WantFailure(t, err, auth.ErrMisconfigured, want)
	}
}
