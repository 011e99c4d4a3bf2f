package peers

import (
	"fmt"
	"os/exec"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/devca"
)

// What a Slapd holds. Only the searcher may read it.
const (
	LDAPPeople           = "ou=people,dc=example,dc=org"
	LDAPGroups           = "ou=groups,dc=example,dc=org"
	LDAPSearcher         = "cn=searcher,dc=example,dc=org"
	LDAPSearcherPassword = "searcher-secret"
	LDAPUserPassword     = "directory-secret" // of every person
)

// Slapd is a private OpenLDAP server that, like many, takes a bind with an empty password.
// Its people are alice (in ops and dev), bob, "o(b)*" (in ops), two called twin, and one
// called both robert and rob. Each has the mail address uid@example.org.
type Slapd struct {
	*Process
	URL, StartTLSURL string
	CAFile           string
}

const slapdConfig = `include /etc/ldap/schema/core.schema
include /etc/ldap/schema/cosine.schema
include /etc/ldap/schema/inetorgperson.schema
include /etc/ldap/schema/nis.schema
modulepath /usr/lib/ldap
moduleload back_mdb
moduleload ppolicy
allow bind_anon_dn
TLSCertificateFile %q
TLSCertificateKeyFile %q
database mdb
suffix dc=example,dc=org
directory %q
security tls=1
access to * by dn.exact=%q read by anonymous auth
`

func slapdEntries() string {
	entries := "dn: dc=example,dc=org\nobjectClass: domain\ndc: example\n\n" +
		"dn: " + LDAPPeople + "\nobjectClass: organizationalUnit\nou: people\n\n" +
		"dn: " + LDAPGroups + "\nobjectClass: organizationalUnit\nou: groups\n\n" +
		"dn: " + LDAPSearcher + "\nobjectClass: person\ncn: searcher\nsn: x\nuserPassword: " + LDAPSearcherPassword + "\n\n" +
		"dn: cn=ops," + LDAPGroups + "\nobjectClass: groupOfNames\ncn: ops\n" +
		"member: cn=Alice," + LDAPPeople + "\nmember: cn=Odd (*)," + LDAPPeople + "\n\n" +
		"dn: cn=dev," + LDAPGroups + "\nobjectClass: posixGroup\ncn: dev\ngidNumber: 1\nmemberUid: alice\n\n"
	for cn, uids := range map[string][]string{
		"Alice": {"alice"}, "Bob": {"bob"}, "Odd (*)": {"o(b)*"}, "Twin 1": {"twin"}, "Twin 2": {"twin"}, "Robert": {"robert", "rob"},
	} {
		entries += fmt.Sprintf("dn: cn=%s,%s\nobjectClass: inetOrgPerson\ncn: %[1]s\nsn: x\nmail: %[3]s@example.org\nuserPassword: %[4]s\n",
			cn, LDAPPeople, uids[0], LDAPUserPassword)
		for _, uid := range uids {
			entries += "uid: " + uid + "\n"
		}
		entries += "\n"
	}
	return entries
}

// StartSlapd starts one and waits until it listens.
func StartSlapd(t testing.TB) *Slapd {
	t.Helper()
	return StartSlapdWith(t, "", "")
}

// StartSlapdWith adds lines to the configuration of the database, and entries in LDIF.
func StartSlapdWith(t testing.TB, lines, entries string) *Slapd {
	t.Helper()
	program, ca := Need(t, "/usr/sbin/slapd"), devca.New("directory CA")
	certFile, keyFile := CertFiles(t, ca.Server())
	config := WriteFile(t, "slapd.conf", fmt.Sprintf(slapdConfig, certFile, keyFile, t.TempDir(), LDAPSearcher)+lines+"\n")
	load := exec.Command(program, "-T", "add", "-q", "-f", config, "-l", WriteFile(t, "entries.ldif", slapdEntries()+entries))
	if output, err := load.CombinedOutput(); err != nil {
		t.Fatalf("loading the directory: %v\n%s", err, output)
	}
	secure, plain := FreeAddress(t), FreeAddress(t)
	s := &Slapd{URL: "ldaps://" + secure, StartTLSURL: "ldap://" + plain, CAFile: CAFile(t, ca)}
	s.Process = Start(t, exec.Command(program, "-d", "none", "-f", config, "-h", s.URL+" "+s.StartTLSURL))
	s.WaitListening(t, secure)
	s.WaitListening(t, plain)
	return s
}
