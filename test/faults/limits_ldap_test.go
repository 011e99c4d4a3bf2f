//go:build linux

package faults

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	ber "github.com/go-asn1-ber/asn1-ber"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// inflated answers a search with its first entry many times over, as a server that overlooks the search's
// size limit would. Each copy gets a longer name.
func inflated(copies, nameBytes int) way {
	return func(gateway *leg, first []byte) {
		parts := ber.DecodePacket(first).Children
		entry := ber.Encode(ber.ClassApplication, ber.TypeConstructed, parts[1].Tag, nil, "")
		entry.AppendChild(ber.NewString(ber.ClassUniversal, ber.TypePrimitive, ber.TagOctetString, "cn="+strings.Repeat("x", nameBytes), ""))
		entry.AppendChild(parts[1].Children[1])
		reply := func(operation *ber.Packet) []byte {
			message := ber.NewSequence("")
			message.AppendChild(parts[0])
			message.AppendChild(operation)
			return message.Bytes()
		}
		done := ber.DecodePacket([]byte("\x65\x07\x0a\x01\x00\x04\x00\x04\x00"))
		_, _ = gateway.Write(append(bytes.Repeat(reply(entry), copies), reply(done)...))
	}
}

func TestLimitsOfADirectory(t *testing.T) {
	t.Parallel()
	const firstGroup = 6 // after TLS, a bind, the user's entry and its end, and two binds
	slapd, relays := peers.StartSlapd(t), map[string]*relay{}
	directory := ldapDependency(t, slapd, "ldaps", slapd.URL)
	add := func(route string, answer way) {
		relays[route] = (&relay{target: directory.relay.target, targetTLS: directory.relay.targetTLS, fault: answer, faultStep: firstGroup}).start(t)
	}
	groups := boundary{limit: 5000, far: 200_000}
	for _, n := range []int{groups.limit, groups.limit + 1, groups.far} {
		add(fmt.Sprint("groups", n), inflated(n, 1))
	}
	add("under", inflated(250, 64<<10)) // 15.6 MiB
	add("over", inflated(750, 64<<10))
	g := directory.startRoutes(t, "1m", relays)
	logIn := func(route string) string { return knockPlain(g.address, "alice", peers.LDAPUserPassword, route) }
	groups.passes = func(_ *testing.T, n int) bool { return logIn(fmt.Sprint("groups", n)) == admitted }
	g.tryBoundaries(t, 96<<20, map[string]boundary{"groups": groups})
	wantVerdict(t, logIn("under"), admitted)
	wantVerdict(t, logIn("over"), "sys-temp", "sys-perm")
}
