package config

import (
	"fmt"
	"strings"

	"github.com/amqp-gw/amqp-gw/internal/cidr"
	"github.com/amqp-gw/amqp-gw/internal/config/setting"
)

// warnOfHostBits reads PROXY_FROM as it was written, since a Network has lost the bits past its length.
func (l *loader) warnOfHostBits(top map[string]entry) {
	e := top[setting.ProxyFrom.String()]
	for _, text := range splitList(e.items) {
		if network, err := cidr.Parse(strings.TrimSpace(text)); err == nil && network != network.Masked() {
			l.warnings = append(l.warnings, fmt.Sprintf("%s: %s has host bits set, so every machine in %s is trusted to report clients' source IPs; "+
				"write that for the network, or %s for the one balancer", e.where, network, network.Masked(), network.Addr()))
		}
	}
}
