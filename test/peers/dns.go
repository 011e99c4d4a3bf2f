package peers

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"

	"golang.org/x/net/dns/dnsmessage"
)

// DNS is a name server on loopback. Like most, it rotates a name's addresses from one answer to the next.
type DNS struct {
	socket net.PacketConn

	mu    sync.Mutex
	names map[string][]netip.Addr
	fault DNSFault
	fixed bool
}

// DNSFault is a way in which a name server fails.
type DNSFault int

// The faults.
const (
	DNSWorks DNSFault = iota
	DNSFails          // with SERVFAIL
	DNSSilent
)

// StartDNS starts a server that knows no name yet. It takes port 53 of a loopback address of its own if it may.
func StartDNS(t testing.TB) *DNS {
	t.Helper()
	socket, err := net.ListenPacket("udp", fmt.Sprintf("127.53.%d.%d:53", rand.IntN(256), 1+rand.IntN(254)))
	if err != nil {
		if socket, err = net.ListenPacket("udp", loopback(0)); err != nil {
			t.Fatal(err)
		}
	}
	d := &DNS{socket: socket, names: map[string][]netip.Addr{}}
	var serving sync.WaitGroup
	serving.Go(func() {
		for buffer := make([]byte, 1500); ; {
			n, from, err := socket.ReadFrom(buffer)
			if err != nil {
				return
			}
			if answer := d.answer(buffer[:n]); answer != nil {
				_, _ = socket.WriteTo(answer, from) // as lossy as any datagram
			}
		}
	})
	t.Cleanup(func() {
		socket.Close()
		serving.Wait()
	})
	return d
}

// Set gives a name its IPv4 addresses. Without any, the name does not exist.
func (d *DNS) Set(name string, ips ...string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.names[name] = nil
	for _, ip := range ips {
		d.names[name] = append(d.names[name], netip.MustParseAddr(ip))
	}
}

// KeepOrder ends the rotation of answers.
func (d *DNS) KeepOrder() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.fixed = true
}

// Break sets how the server fails from now on.
func (d *DNS) Break(fault DNSFault) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.fault = fault
}

func (d *DNS) answer(query []byte) []byte {
	d.mu.Lock()
	defer d.mu.Unlock()
	var m dnsmessage.Message
	if m.Unpack(query) != nil || len(m.Questions) != 1 || d.fault == DNSSilent {
		return nil
	}
	m.Response, m.Authoritative, m.RecursionAvailable, m.Additionals = true, true, true, nil
	question := m.Questions[0]
	name := strings.TrimSuffix(question.Name.String(), ".")
	switch ips := d.names[name]; {
	case d.fault == DNSFails:
		m.RCode = dnsmessage.RCodeServerFailure
	case len(ips) == 0:
		m.RCode = dnsmessage.RCodeNameError
	case question.Type == dnsmessage.TypeA:
		for _, ip := range ips {
			m.Answers = append(m.Answers, dnsmessage.Resource{
				Header: dnsmessage.ResourceHeader{Name: question.Name, Class: dnsmessage.ClassINET}, Body: &dnsmessage.AResource{A: ip.As4()},
			})
		}
		if !d.fixed {
			d.names[name] = slices.Concat(ips[1:], ips[:1])
		}
	}
	packed, _ := m.Pack() // nil on failure, which the client takes for silence
	return packed
}

// Resolver asks this server alone.
func (d *DNS) Resolver() *net.Resolver {
	return &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "udp", d.socket.LocalAddr().String())
	}}
}

// Command is the package's Command for a process that asks this server alone. It gets a resolv.conf
// of its own in a private mount namespace. That takes root on Linux, so the test skips elsewhere.
func (d *DNS) Command(t testing.TB, settings Settings, args ...string) *exec.Cmd {
	t.Helper()
	host, port, _ := net.SplitHostPort(d.socket.LocalAddr().String())
	if port != "53" || exec.Command("unshare", "--mount", "true").Run() != nil {
		t.Skip("a private name server needs port 53 and a mount namespace")
	}
	inner := Command(t, settings, args...)
	cmd := exec.Command("unshare", "--mount", "--propagation", "private", "sh", "-c", `"$0" --bind "$1" /etc/resolv.conf && shift && exec "$@"`,
		Need(t, "mount"), WriteFile(t, "resolv.conf", "nameserver "+host+"\nsearch .\n"))
	cmd.Args, cmd.Env = append(cmd.Args, inner.Args...), slices.Concat(inner.Env, []string{"GODEBUG=netdns=go"})
	return cmd
}
