package peers

import "testing"

// Proxies returns the folder into which Debian 13's HAProxy and nginx are unpacked, as if it were the root.
func Proxies(t testing.TB) string {
	t.Helper()
	return installed(t, "proxies")
}
