// Package enforce applies a policy to the links and messages of one open AMQP connection.
// A [Monitor] makes the decisions that every backend shares, and an [Enforcer] applies them to
// the frames between a client and a broker. The package does no I/O. docs/enforcement.md
// describes what the peers see, and "part" in a comment means a part of the AMQP 1.0 standard.
//
// # Flow
//
// Once both peers have sent their open, the caller passes each peer's bytes, split anywhere,
// to FromClient or FromBroker, and sends the returned bytes to the other peer. A reader for
// each direction finds the frames (frame.go). It holds a frame back only until its
// performative is complete, and lets the payload stream through.
//
// Sessions and links (client.go, broker.go, state.go):
//   - The Enforcer follows each begin, attach, detach and end. The peers choose their channels
//     and handles independently, so it looks up sessions and links by either peer's numbers.
//   - The client's attach is judged by the terminus that it asks for (terminus.go, judge.go).
//     If the broker answers with another address, that is judged too.
//   - A refused attach never reaches the broker. The Enforcer answers it in the broker's place
//     with an attach and a detach, between two of the broker's frames (reply.go).
//
// Links that need more than their attach judged (followed.go):
//   - Each request to RabbitMQ's management node is judged (management.go). The responses say
//     which queues belong to the connection (owned.go).
//   - A link with a null source can do nothing until the broker's answer is judged (null_source.go).
//
// Messages from the client (transfer.go):
//   - Every transfer counts toward the limit on a message's size.
//   - Where a message can choose its destination, or its user-id matters, its sections are
//     parsed as they pass (message.go, scanner.go), and it is judged before its body is sent.
//   - A refused message is dropped and settled as rejected (refuse.go, reply.go). The broker never
//     counts it, so from then on the session's flows (flow.go) and delivery ids (unsettled.go) are
//     translated between the peers, and the gateway gives the client its credit back.
//   - A transaction in which anything was refused cannot commit (transaction.go).
//
// Runs of ordinary frames take a quick path past all that, which makes the same checks in one pass (quick.go).
//
// Besides refusing:
//   - In audit mode every decision is made, and a refusal is reported and then passes (rules.go).
//   - Each link has a tally (tally.go). Links, requests and the destinations that messages choose are
//     logged (use.go, destination.go). A reload and a preview judge what is known of them (inspect.go).
//   - The client's input stops before a frame that is over its user's rate (pace.go), or that holds a new token (token.go).
//
// The broker's errors lose what would send the client to another host (redirect.go).
//
// Whatever cannot be parsed, exceeds a limit, or cannot be confined to one link is returned
// as an error, and the caller then closes the connection.
package enforce
