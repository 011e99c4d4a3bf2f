// Package enforce applies a policy to the links and messages of one open AMQP connection.
// A [Monitor] makes the decisions that every backend shares, and an [Enforcer] applies them to
// the frames between a client and a broker. The package does no I/O. docs/protocol.md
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
//
// # Changes to allowed frames
//
// Allowed traffic passes byte for byte, with these exceptions:
//   - An extended frame header from the client is removed, because some brokers would misread it.
//   - A transfer marked aborted loses its payload and its more flag. RabbitMQ overlooks the mark,
//     so what was sent before it is also judged as if it were a whole message.
//   - The broker's attach announces the policy's max-message-size if that is smaller.
//   - The broker's errors in close, end, detach and rejected lose their redirects, and the info
//     fields hostname, network-host, port and failover-server-list.
//   - After a refused message, its session's delivery ids and counts are translated.
//   - A message to a coordinator that spans frames reaches the broker whole, in the last of them.
//
// # A refused link
//
//	client -> attach(name=a, handle=1, target=orders.audit)
//	client <- attach(name=a, handle=2147483647, source=null, target=null)
//	client <- detach(handle=2147483647, closed, error=amqp:unauthorized-access)
//	client -> detach(handle=1)
//
// The answer waits for the broker's begin, and takes a handle that the broker is not using, from the
// top of the client's handle-max. A broker with an idle time-out gets a heartbeat in place of the
// attach. A flow for the link reaches the broker with its session fields only. Messages that the
// client sends without credit are dropped, and rejected once it has detached.
//
// With any broker, a dynamic and an ordinary link cannot await their answers under one name, and a
// link that awaits the answer to a null source shares its name with no other.
//
// # A refused message
//
//	client -> transfer(delivery-id=7, to=orders.audit)
//	client <- disposition(first=7, settled, rejected(amqp:unauthorized-access))
//	client <- flow(the credit and window that the message took)
//	client -> transfer(delivery-id=8, to=orders.eu)        The broker gets it as delivery 7.
//
// If the refusal comes after the first frame, the broker already holds the start of the message.
// It never gets the last frame, and gets none of the body if the destination or user-id is the cause.
//   - Artemis and Broker-J discard an aborted delivery, so it is aborted and the link stays.
//   - ActiveMQ Classic takes nothing more on the link after one, so the link is closed too.
//   - RabbitMQ would publish it, so the delivery is left unfinished and the link is closed.
//   - For any other broker it is aborted in a way that cannot complete it, and the link is closed.
//
// Messages that cross that detach are rejected once the client has detached, because one unsettled
// message would stop every link of a rhea session. go-amqp would end its session over such a late
// outcome, so a flow with echo goes first, and a client that answers it gets no such outcomes.
//
// # A refused management request
//
// The Enforcer closes something in the client's place, and adds the reason to the broker's answer,
// after the responses to earlier requests. For links called management-link-pair, as in the Java
// and Go clients, that is their session. For any other name it is the link for responses, or the
// link for requests if the frame itself is unfit.
package enforce
