//go:build linux

package providers

import (
	"encoding/binary"
	"fmt"
	"strings"
	"testing"

	"github.com/go-ldap/ldap/v3"
	"golang.org/x/text/encoding/unicode"

	directory "github.com/amqp-gw/amqp-gw/internal/auth/ldap"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/loader"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/authtest"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

const (
	password = "Domain-secret-1"
	people   = "OU=People," + peers.SambaDomain
	groups   = "OU=Groups," + peers.SambaDomain
	builtIn  = "CN=Users," + peers.SambaDomain
)

// domain changes the directory as its administrator.
type domain struct {
	t testing.TB
	*ldap.Conn
}

func (d domain) must(err error) {
	d.t.Helper()
	if err != nil {
		d.t.Fatal(err)
	}
}

type attributes map[string]string

func (d domain) add(dn string, values attributes) string {
	d.t.Helper()
	request := ldap.NewAddRequest(dn, nil)
	for name, value := range values {
		request.Attribute(name, []string{value})
	}
	d.must(d.Add(request))
	return dn
}

func (d domain) set(dn, name string, values ...string) {
	d.t.Helper()
	request := ldap.NewModifyRequest(dn, nil)
	request.Replace(name, values)
	d.must(d.Modify(request))
}

func (d domain) user(name, parent string) string {
	d.t.Helper()
	encoded := authtest.Must(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewEncoder().String(`"` + password + `"`))
	return d.add("CN="+name+","+parent, attributes{"objectClass": "user", "sAMAccountName": name, "unicodePwd": encoded, "userAccountControl": "512"})
}

func (d domain) group(name, parent string, members ...string) string {
	d.t.Helper()
	request := ldap.NewAddRequest("CN="+name+","+parent, nil)
	request.Attribute("objectClass", []string{"group"})
	request.Attribute("sAMAccountName", []string{name})
	request.Attribute("member", members)
	d.must(d.Add(request))
	return request.DN
}

// makePrimary also takes the user off the group's list of members, as Active Directory does.
func (d domain) makePrimary(user, group string) {
	d.t.Helper()
	found := authtest.Must(d.Search(&ldap.SearchRequest{BaseDN: group, Filter: "(objectClass=*)", Attributes: []string{"objectSid"}}))
	sid := found.Entries[0].GetRawAttributeValue("objectSid")
	d.set(user, "primaryGroupID", fmt.Sprint(binary.LittleEndian.Uint32(sid[len(sid)-4:])))
}

// corp is the domain that the recipe speaks of. Each test adds accounts of its own.
var corp = peers.Once(func(t testing.TB) *peers.Samba {
	samba := peers.SharedSamba(t)
	d := domain{t, samba.Admin(t)}
	d.add(people, attributes{"objectClass": "organizationalUnit"})
	d.add(groups, attributes{"objectClass": "organizationalUnit"})
	d.user("amqp-gw", builtIn)
	d.user("ben", people)
	direct, primary := d.user("direct", people), d.user("primary", people)
	team := d.group("team", groups, d.user("nested", people))
	agency := d.group("agency", groups, team)
	hidden := d.group("elsewhere", builtIn, d.user("detour", people))
	temps := d.user("temp", people)
	tempsGroup := d.group("temps", builtIn, temps)
	contractors := d.group("contractors", groups, direct, primary, agency, hidden, tempsGroup)
	d.makePrimary(primary, contractors)
	d.makePrimary(temps, tempsGroup)
	d.set(team, "member", "CN=nested,"+people, contractors) // a cycle
	d.group("staff", groups, "CN=Domain Users,"+builtIn)
	return samba
})

func administer(t *testing.T) domain { return domain{t, corp(t).Admin(t)} }

func byTheRecipe(t *testing.T, more peers.Settings) peers.Settings {
	samba := corp(t)
	return peers.Settings{
		"CONFIG": recipe(t, "active-directory.md", "Set it up"), "LDAP_URL": samba.URL, "LDAP_CA": samba.CAFile,
		"LDAP_BIND_PASSWORD": password, "LDAP_TIMEOUT": "1m",
	}.With(more)
}

// source is the recipe's directory without the gateway, for what a client cannot see exactly.
func source(t *testing.T, more peers.Settings) *directory.Directory {
	var environ []string
	for name, value := range byTheRecipe(t, more) {
		environ = append(environ, config.Prefix+name+"="+value)
	}
	return directory.New(new(loader.Loader), authtest.Must(config.Load(environ)).Identity.LDAP)
}

var contractors = []string{"direct", "nested", "primary", "detour", "temp"}

func TestActiveDirectoryByTheRecipe(t *testing.T) {
	t.Parallel()
	for _, url := range []string{corp(t).URL, corp(t).StartTLSURL, corp(t).CatalogURL} {
		g := startGateway(t, byTheRecipe(t, peers.Settings{"LDAP_URL": url}), "groups: [staff], send: ['*']", contractorsDenied[1])
		wantSend(t, g.admits(t, "BEN", password, "ben"), "payroll", true) // He is staff through Domain Users.
		g.admits(t, `CORP\ben`, password, "ben")
		for _, user := range contractors {
			conn := g.admits(t, user, password, user)
			wantSend(t, conn, "payroll", false)
			wantSend(t, conn, "orders", true)
		}
		g.refuses(t, "amqp-gw", password, saslframe.Auth, "unknown user")
		if output := g.Output(); strings.Contains(output, password) || strings.Contains(output, "LDAP_NESTED_GROUPS") {
			t.Error("the log holds the password, or a needless warning")
		}
	}
}

func TestOnlyTheGroupsThatTheSettingsSelectGrantAnything(t *testing.T) {
	t.Parallel()
	var rules []string
	for _, group := range []string{"contractors", "agency", "staff", "elsewhere", "temps"} {
		rules = append(rules, fmt.Sprintf("groups: [%s], send: [%[1]s]", group))
	}
	for _, c := range []struct{ base, filter, user, want string }{
		{groups, "(member=${dn})", "detour", "contractors agency staff"},
		{groups, "(&(cn=contractors)(member=${dn}))", "nested", "contractors"},
		{groups, "(&(cn=contractors)(member=${dn}))", "primary", "contractors"},
		{groups, "(&(cn=agency)(member=${dn}))", "primary", "agency"},
		{groups, "(member:1.2.840.113556.1.4.1941:=${dn})", "primary", "contractors agency staff"},
		{peers.SambaDomain, "(member=${dn})", "temp", "contractors agency staff temps"},
	} {
		g := startGateway(t, byTheRecipe(t, peers.Settings{"LDAP_GROUP_BASE": c.base, "LDAP_GROUP_FILTER": c.filter}), rules...)
		conn := g.admits(t, c.user, password, c.user)
		for _, group := range []string{"contractors", "agency", "staff", "elsewhere", "temps"} {
			wantSend(t, conn, group, strings.Contains(c.want, group))
		}
	}
}

func TestTheWarningWhileNestedGroupsAreOff(t *testing.T) {
	t.Parallel()
	warnings := func(g gateway) int { return strings.Count(g.Output(), "LDAP_NESTED_GROUPS: is off") }
	off := byTheRecipe(t, peers.Settings{"LDAP_NESTED_GROUPS": "false"})
	g := startGateway(t, off, contractorsDenied...)
	if warnings(g) != 1 {
		t.Error("no warning at the start")
	}
	for _, user := range contractors {
		wantSend(t, g.admits(t, user, password, user), "payroll", user != "direct")
	}

	// These settings could be for any server, so only a login can tell.
	neutral := peers.Settings{"LDAP_NAME_ATTRIBUTE": "cn", "LDAP_USER_FILTER": "(cn=${user})"}
	late := startGateway(t, off.With(neutral), contractorsDenied...)
	if warnings(late) != 0 {
		t.Error("a warning before the server is known")
	}
	grantsOnly := startGateway(t, off, contractorsDenied[0], "groups: [contractors], send: [x]")
	for _, user := range []string{"ben", "direct"} {
		late.admits(t, user, password, user)
		grantsOnly.admits(t, user, password, user)
	}

	slapd := peers.StartSlapd(t)
	other := startGateway(t, peers.Settings{
		"LDAP_URL": slapd.URL, "LDAP_CA": slapd.CAFile, "LDAP_USER_BASE": peers.LDAPPeople, "LDAP_GROUP_BASE": peers.LDAPGroups,
		"LDAP_BIND_DN": peers.LDAPSearcher, "LDAP_BIND_PASSWORD": peers.LDAPSearcherPassword, "LDAP_TIMEOUT": "1m",
	}, contractorsDenied...)
	other.admits(t, "alice", peers.LDAPUserPassword, "alice")
	if got := [...]int{warnings(g), warnings(late), warnings(grantsOnly), warnings(other)}; got != [...]int{1, 1, 0, 0} {
		t.Errorf("the gateways warned %v times", got)
	}
}

func TestEveryLogonNameOpensTheOneAccount(t *testing.T) {
	t.Parallel()
	d := administer(t)
	d.set(d.user("alee", people), "userPrincipalName", "ann.lee@mail.example")
	d.set(d.user("kim", people), "userPrincipalName", "k.im@corp")
	d.user("k.im", people)
	d.set(d.user("outsider", builtIn), "userPrincipalName", "outsider@corp.example")
	g := startGateway(t, byTheRecipe(t, nil))
	for _, user := range []string{"alee", `CORP\alee`, `corp\ALEE`, `corp.example\alee`, "alee@corp.example", "Ann.Lee@Mail.Example"} {
		g.admits(t, user, password, "alee")
	}
	g.admits(t, "k.im@corp", password, "kim")
	g.admits(t, `CORP\k.im`, password, "k.im")
	for _, user := range []string{`OTHER\alee`, "alee@mail.example", "ann.lee", `CORP\`, `\alee`, "@corp.example", `CORP\al*`, "*@corp.example", `CORP\outsider`, "outsider@corp.example"} {
		g.refuses(t, user, password, saslframe.Auth, "unknown user")
	}

	byPrincipal := startGateway(t, byTheRecipe(t, peers.Settings{
		"LDAP_NAME_ATTRIBUTE": "userPrincipalName", "LDAP_USER_FILTER": "(&(userPrincipalName=${user})(!(cn=kim)))",
	}))
	byPrincipal.admits(t, `CORP\alee`, password, "ann.lee@mail.example")
	byPrincipal.refuses(t, `CORP\kim`, password, saslframe.Auth, "the user filter does not find")
}

func TestEveryLogonNameSharesTheBackOff(t *testing.T) {
	t.Parallel()
	d := administer(t)
	d.set(d.user("jroe", people), "userPrincipalName", "jane.roe@mail.example")
	d.set(d.user("mallory", people), "userPrincipalName", "jroe@mail.example")
	for account, spellings := range map[string][]string{
		"jroe":   {"jroe", `CORP\jroe`, "jroe@corp.example", "jane.roe@mail.example", `corp.example\JROE`},
		"nobody": {"nobody", `CORP\nobody`, "nobody@corp.example", `corp.example\nobody`, "NOBODY@CORP"},
	} {
		t.Run(account, func(t *testing.T) {
			t.Parallel()
			for _, user := range spellings {
				fresh := source(t, nil)
				if _, err := fresh.CheckPassword(t.Context(), user, "Wrong-guess-1"); fresh.Account(user) != account {
					t.Errorf("after %v, %s counts as %s", err, user, fresh.Account(user))
				}
			}

			// Once a block is longer than half of this, a login is refused and no longer held back.
			g := startGateway(t, byTheRecipe(t, peers.Settings{"HANDSHAKE_TIMEOUT": "7s"}))
			guess := func(user string) string {
				conn := wire.DialTLS(t, g.Gateway)
				defer conn.Close()
				conn.Send(wire.SASL, wire.Plain(user, "Wrong-guess-1", "")).Offer()
				return g.WaitLog(t, "refused", "address", conn.LocalAddr().String())["kind"]
			}
			// The seventh failure blocks for 4 s. Apart, no spelling would be blocked at all within these guesses.
			for i := 0; guess(spellings[i%len(spellings)]) != "backoff"; i++ {
				if i == 4*len(spellings) {
					t.Fatal("each spelling has a count of its own")
				}
				// Her principal name only looks like his account, so her logins clear nothing.
				_, _ = peers.GoAMQP.Connect(t, g.Dial("jroe@mail.example", password))
			}
			g.WaitLog(t, "admitted", "user", "mallory")
		})
	}
}

func TestTheLogHasTheDomainsReasonForARefusal(t *testing.T) {
	t.Parallel()
	d, g := administer(t), startGateway(t, byTheRecipe(t, nil))
	d.set(d.user("disabled", people), "userAccountControl", "514")
	d.set(d.user("expired", people), "accountExpires", "130000000000000000")
	d.set(d.user("newcomer", people), "pwdLastSet", "0")
	d.set(d.user("offduty", people), "logonHours", string(make([]byte, 21)))
	d.add("CN=strict,CN=Password Settings Container,CN=System,"+peers.SambaDomain, attributes{
		"objectClass": "msDS-PasswordSettings", "msDS-PSOAppliesTo": d.user("locked", people), "msDS-PasswordSettingsPrecedence": "1",
		"msDS-LockoutThreshold": "1", "msDS-LockoutDuration": "-36000000000", "msDS-LockoutObservationWindow": "-36000000000",
		"msDS-MaximumPasswordAge": "-36000000000", "msDS-MinimumPasswordAge": "0", "msDS-MinimumPasswordLength": "1",
		"msDS-PasswordComplexityEnabled": "FALSE", "msDS-PasswordHistoryLength": "0", "msDS-PasswordReversibleEncryptionEnabled": "FALSE",
	})
	g.refuses(t, "locked", "Wrong-guess-1", saslframe.Auth, "login refused: wrong password")
	for user, reason := range map[string]string{
		"disabled": "account disabled", "expired": "account expired", "newcomer": "password must be changed",
		"offduty": "outside its logon hours", "locked": "account locked",
	} {
		g.refuses(t, user, password, saslframe.Auth, "the directory refuses the account: "+reason)
	}
	searcher := startGateway(t, byTheRecipe(t, peers.Settings{"LDAP_BIND_DN": "expired@corp.example"}))
	searcher.refuses(t, "ben", password, saslframe.SysPerm, `binding as "expired@corp.example" (account expired)`)
}

func TestGroupsOnSeveralPages(t *testing.T) {
	t.Parallel()
	d := administer(t)
	parent, user := d.add("OU=Many,"+peers.SambaDomain, attributes{"objectClass": "organizationalUnit"}), d.user("joiner", people)
	const count = 510
	for i := range count {
		d.group(fmt.Sprint("g", i), parent, user)
	}
	login, err := source(t, peers.Settings{"LDAP_GROUP_BASE": parent}).CheckPassword(t.Context(), "joiner", password)
	if got := len(login.Identity.Groups); got != count {
		t.Errorf("got %d groups and %v", got, err)
	}
}
