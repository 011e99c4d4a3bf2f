//go:build !linux

package acme

// mayListenOn says yes, because macOS and Windows let any user listen on a low port.
func mayListenOn(int) bool { return true }
