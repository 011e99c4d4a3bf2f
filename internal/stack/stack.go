// Package stack gives a new goroutine the stack that it is going to need. The runtime
// would get there by doubling, deep in the calls, and adjust every frame each time.
package stack

// ForHandshake makes room for a TLS handshake or a database query: 16 KiB.
func ForHandshake() { large(0) }

// ForRelay makes room for passing bytes on through TLS: 8 KiB.
func ForRelay() { small(0) }

//go:noinline
func large(i int) byte {
	var room [12 << 10]byte
	return room[i]
}

//go:noinline
func small(i int) byte {
	var room [5 << 10]byte
	return room[i]
}
