// Package guard protects a server from floods and its accounts from guessing.
// All of it is local to one process; package fleet shares it among replicas.
package guard

import "net/netip"

// Source returns the address that stands for a peer. An IPv6 host commonly has
// a whole /64 to choose from, so that counts as one.
func Source(address netip.Addr) netip.Addr {
	address = address.Unmap()
	if address.Is6() {
		return netip.PrefixFrom(address, 64).Masked().Addr()
	}
	return address
}
