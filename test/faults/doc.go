// Package faults tests the built binary among peers that fail, flood and lie, and with
// resources that run out. It needs Linux, to limit and to measure a running process.
// It needs no privilege.
//
//   - The gateway is killed, reloaded and drained, and RabbitMQ restarts, while numbered durable
//     messages flow. Each one that a sender saw accepted must arrive unchanged.
//   - A client, broker, SACRED server, directory, issuer or Redis fails. A relay ends TLS and counts
//     the peer's messages in a good login, and each is then replaced by silence, a reset, noise, and
//     nonsense in a valid frame. The gateway must refuse within a bounded wait and recover. Without
//     Redis it must give the same verdicts.
//   - 3,000 clients are silent or slow, and a consumer stops reading. Heap and stacks must stay
//     bounded, and a good client must get in.
//   - 20,000 good and bad connections pass. Against a reading after 1,000, they may leave no
//     descriptor, and only the noise of a reading: 2 goroutines and 512 KiB of heap.
//   - Descriptors and the disk run out, by RLIMIT_NOFILE and RLIMIT_FSIZE. Nothing may spin or be lost.
//   - Limits that no unit test holds are tried at their value and far over, within a cap on memory and time.
//   - A marker in every mechanism and secret setting, also mistyped, must be in no output as text, hex or base64.
//   - Line ends and escape codes in names must stay text in both log formats and in the commands.
//
// Nothing can force a collection from outside, so these tests set GOGC, scrape /metrics until four
// have run, and work out the live heap from go_memstats_next_gc_bytes.
package faults
