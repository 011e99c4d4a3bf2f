package acme

import (
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// mayListenOn reports whether this process has the right to open a port. It says yes where it cannot tell.
func mayListenOn(port int) bool {
	text, _ := os.ReadFile("/proc/sys/net/ipv4/ip_unprivileged_port_start") // Without it, the next line fails.
	first, err := strconv.Atoi(strings.TrimSpace(string(text)))
	if err != nil || port == 0 || port >= first {
		return true
	}
	var sets [2]unix.CapUserData
	if unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]) != nil {
		return true
	}
	return sets[0].Effective&(1<<unix.CAP_NET_BIND_SERVICE) != 0
}
