package peers

import (
	"crypto/tls"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/go-ldap/ldap/v3"

	"github.com/amqp-gw/amqp-gw/internal/devca"
)

// SambaDomain is the entry of the domain corp.example, whose NetBIOS name is CORP.
const SambaDomain = "DC=corp,DC=example"

// Samba is a private Active Directory domain controller that serves only LDAP.
type Samba struct {
	*Process
	URL, StartTLSURL, CatalogURL string
	CAFile                       string

	tls *tls.Config
}

const sambaAdminPassword = "Admin-secret-1"

const sambaConfig = `[global]
server role = active directory domain controller
realm = CORP.EXAMPLE
workgroup = CORP
netbios name = DC1
server services = ldap
interfaces = 127.0.0.1/8
bind interfaces only = yes
tls certfile = CERT
tls keyfile = KEY
tls cafile =
private dir = DIR/private
binddns dir = DIR/dns
lock directory = DIR
state directory = DIR
cache directory = DIR
pid directory = DIR
ncalrpc dir = DIR/ncalrpc
log file = DIR/log
[sysvol]
path = DIR/sysvol
[netlogon]
path = DIR/sysvol/scripts
`

// Samba's ports are fixed and privileged, so it has a network of its own. HAProxy runs there too,
// and takes connections from listeners that it inherits from outside.
const (
	sambaRelays = `defaults
  maxconn 100
  timeout connect 1m
  timeout client 10m
  timeout server 10m
`
	sambaRelay  = "listen p%d\n  bind fd@%d\n  server samba 127.0.0.1:%[1]d\n"
	sambaScript = `"$1" link set lo up && "$2" "$3" "$4" "$5" && { "$6" -db -f "$7" & exec "$8" --interactive --model single --configfile "$4"; }`
)

// SharedSamba returns the one domain controller of this test binary. It needs user namespaces, and no privilege.
func SharedSamba(t testing.TB) *Samba {
	t.Helper()
	return sharedSamba(t)
}

var sharedSamba = Once(func(t testing.TB) *Samba {
	t.Helper()
	program, ca := Need(t, "samba"), devca.New("domain CA")
	if _, err := os.Stat("/usr/share/samba/setup/provision.ldif"); err != nil {
		Missing(t, "samba-ad-provision")
	}
	certFile, keyFile := CertFiles(t, ca.Server())
	config := WriteFile(t, "smb.conf", strings.NewReplacer("DIR", t.TempDir(), "CERT", certFile, "KEY", keyFile).Replace(sambaConfig))
	s := &Samba{CAFile: CAFile(t, ca), tls: &tls.Config{RootCAs: ca.Pool(), ServerName: "localhost"}}

	cmd, relays := exec.Command("/bin/sh", "-c", sambaScript, "samba"), sambaRelays
	expose := func(port int) string {
		listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
		if err != nil {
			t.Fatal(err)
		}
		defer listener.Close()
		file, err := listener.File()
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { file.Close() })
		relays += fmt.Sprintf(sambaRelay, port, 3+len(cmd.ExtraFiles))
		cmd.ExtraFiles = append(cmd.ExtraFiles, file)
		return listener.Addr().String()
	}
	s.URL, s.StartTLSURL, s.CatalogURL = "ldaps://"+expose(636), "ldap://"+expose(389), "ldaps://"+expose(3269)
	cmd.Args = append(cmd.Args, Need(t, "ip"), Need(t, systemPython), driverFile(t, "samba_domain.py"), config, sambaAdminPassword,
		Need(t, "haproxy"), WriteFile(t, "haproxy.cfg", relays), program)
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNET | syscall.CLONE_NEWPID,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	s.Process = Start(t, cmd)
	t.Cleanup(s.Kill) // It has nothing to save.
	s.WaitLine(t, "process model")
	s.WaitUntil(t, "Samba to answer", func() bool {
		conn, err := ldap.DialURL(s.URL, ldap.DialWithTLSConfig(s.tls))
		return err == nil && conn.Close() == nil
	})
	return s
})

// Admin returns a connection that is bound as the domain's administrator, until the test ends.
func (s *Samba) Admin(t testing.TB) *ldap.Conn {
	t.Helper()
	conn, err := ldap.DialURL(s.URL, ldap.DialWithTLSConfig(s.tls))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	conn.SetTimeout(Patience)
	if err := conn.Bind("administrator@corp.example", sambaAdminPassword); err != nil {
		t.Fatal(err)
	}
	return conn
}
