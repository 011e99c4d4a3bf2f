// Package stack gives a new goroutine the stack that it is going to need.
//
// A goroutine starts with a small stack, which the runtime doubles whenever it runs out. Each time
// it copies the stack and adjusts every frame, and deep inside crypto/tls there are many. Calling a
// function with one large frame first makes the stack grow once, while it is nearly empty. This
// relies on the compiler keeping the unused array. If it stops, only the saving is lost.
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
