// Package cidr reads IP networks as people write them.
package cidr

import "net/netip"

// Parse reads a network in CIDR form, or one address, whose zone it drops. An IPv4-mapped
// network becomes IPv4, as clients' addresses do. Bits past the length are left for the caller to judge.
func Parse(text string) (netip.Prefix, error) {
	network, err := netip.ParsePrefix(text)
	if address, addressErr := netip.ParseAddr(text); addressErr == nil {
		network, err = address.Prefix(address.BitLen())
	}
	if network.Addr().Is4In6() && network.Bits() >= 96 {
		network = netip.PrefixFrom(network.Addr().Unmap(), network.Bits()-96)
	}
	return network, err
}
