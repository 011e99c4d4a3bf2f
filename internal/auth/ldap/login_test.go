package ldap

import (
	"fmt"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/test/authtest"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

func person(uid, more string) string {
	return fmt.Sprintf("dn: cn=%s,%s\nobjectClass: inetOrgPerson\n%s\ncn: %[1]s\nsn: x\nuid: %[1]s\nuserPassword: %[4]s\n\n", uid, peers.LDAPPeople, more, peers.LDAPUserPassword)
}

func TestAPasswordPolicyGivesItsReason(t *testing.T) {
	const policy = "cn=policy,dc=example,dc=org"
	options := optionsFor(peers.StartSlapdWith(t, "overlay ppolicy\nppolicy_use_lockout\nppolicy_default "+policy,
		"dn: "+policy+"\nobjectClass: device\nobjectClass: pwdPolicy\ncn: policy\npwdAttribute: 2.5.4.35\npwdLockout: TRUE\npwdMaxAge: 3600\n\n"+
			person("locked", "pwdAccountLockedTime: 000001010000Z")+person("stale", "pwdChangedTime: 20000101000000Z")))
	for user, want := range map[string]string{
		"locked": "login refused: the directory refuses the account: account locked",
		"stale":  "login refused: the directory refuses the account: password expired",
		"bob":    "bob []",
	} {
		authtest.WantText(t, authtest.Summary(logIn(t, options, user)), want)
	}
	if _, err := check(t.Context(), authtest.Must(load(options)), "bob", "wrong"); err == nil || err.Error() != auth.ErrWrongPassword.Error() {
		t.Errorf("a wrong password gave %v", err)
	}
}

func TestOnlyTheDirectoryJoinsTwoNamesIntoOneAccount(t *testing.T) {
	options := optionsFor(peers.StartSlapd(t))
	options.UserFilter = "(|(uid=${user})(mail=${user}))"
	d := authtest.Must(load(options))
	for user, want := range map[string][2]string{
		"Alice@example.org":   {"wrong password", "alice"},
		"alice@other.example": {"unknown user", "alice@other.example"},
		`EXAMPLE\alice`:       {"unknown user", `example\alice`},
	} {
		_, err := check(t.Context(), d, user, "wrong")
		if authtest.WantFailure(t, err, auth.ErrDenied, want[0]); d.Account(user) != want[1] {
			t.Errorf("%s counts as %s, want %s", user, d.Account(user), want[1])
		}
	}
}

func TestTheLimitOnSpellings(t *testing.T) {
	var s spellings
	for i := range maxSpellings + 10 {
		s.add(fmt.Sprint(i), "ann")
	}
	if account, _ := s.account(fmt.Sprint(maxSpellings + 9)); account != "ann" || len(s.accounts) != maxSpellings {
		t.Errorf("holds %d spellings, and the newest opens %q", len(s.accounts), account)
	}
}

func TestTheDomainOfADN(t *testing.T) {
	for dn, want := range map[string]string{
		"CN=Ann,OU=People,DC=Corp,DC=example":        "dc=corp,dc=example",
		`CN=x\,DC=evil,DC=corp,DC=example`:           "dc=corp,dc=example",
		"CN=Ann, DC=child, dc=corp, DC=example":      "dc=child,dc=corp,dc=example",
		"DC=host,CN=MicrosoftDNS,DC=corp,DC=example": "dc=corp,dc=example",
	} {
		if got := domainOf(dn); got != want {
			t.Errorf("%s is in %q, want %q", dn, got, want)
		}
	}
}
