// Package stream is the byte stream that each leg of a connection uses, from accept or dial to close.
//
// # Flow
//
// During the handshake a [Stream] is a buffered net.Conn. Peek looks ahead, and what is written
// is held until a read has to wait, so that each flight leaves in one packet. StartTLS returns
// a second Stream on top of the first, and bytes that were read ahead become its first records.
//
// After the handshake, Pump hands everything that the peer sends to a callback, and Send writes
// to the peer. Both borrow their buffers from a pool. Pump works in one of two ways.
//
// The portable pump blocks in ordinary reads with a small buffer, and relies on nothing but
// net.Conn and crypto/tls. It serves every system but Linux, every connection that is not a
// *net.TCPConn, and every stream after DisableFastPath.
//
// The fast path, on Linux, holds neither a buffer nor a goroutine for an idle connection.
// Each of its techniques is explained, with what it relies on, in the file that has it:
//   - Pump waits until the socket is readable, reads a batch, and passes that
//     through crypto/tls, which is never allowed to block (pump_linux.go).
//   - Reads and writes are raw system calls (socket_linux.go).
//   - Between two sockets in the clear, Splice takes Pump's place and the
//     bytes stay in the kernel (splice_linux.go).
//   - After a second of silence, Pump frees the pages of crypto/tls's buffer (pages_linux.go)
//     and returns ErrQuiet. The caller passes a function to Park and ends its goroutine. That
//     function runs when the peer sends again, and calls Pump again (park_linux.go).
//
// Status tells how a connection stands without reading from it, on either path (status.go).
//
// docs/architecture.md says what each technique saves.
package stream
