// Command bench measures what amqp-gw costs beside HAProxy and nginx, and prints one Markdown table.
// The figures of every contender go to standard error. It needs Linux. docs/performance.md gives the method.
// It fails only if the work was not done.
//
// One round of each workload does this:
//   - small: 4 connections of one user each send 100,000 messages without waiting, in full TLS records. A
//     message has a body of 256 bytes and Qpid JMS's header, annotations and properties, with user-id, to,
//     subject, a new id and time, and two application properties. The sink accepts each one and renews
//     credit, as Artemis does. "Addresses only" is the plain dialect with passthrough, where no section is
//     read.
//   - roundtrip: 32 connections each wait for the echo of 1,000 settled messages of 256 bytes in turn.
//   - publish, consume, both-legs, websocket, cleartext: 4 connections each move 1,500 settled messages of
//     one frame; 3,000 in cleartext.
//   - login, login-rsa, login-resumed, login-both-legs, sacred: 800 connections, 16 at a time, each with
//     PLAIN, open and close. SACRED has a SQLite store, and AUTH_CACHE is off.
//   - open: 32 connections by go-amqp, 4 at a time. A relay adds a round trip of 20 ms, to TCP's handshake
//     too. A TCP proxy then needs five round trips and the gateway three, since it sends each protocol header
//     with the frame that follows.
//   - rules: 32 connections each attach and detach 300 links, to the addresses of all rules in turn.
//   - idle: 4,000 connections each attach two links and send 32 KiB. The growth of resident memory is read at
//     once and after 5 s, and then each must still answer.
//   - artemis, rabbitmq: One go-amqp connection sends settled messages of 256 bytes to a queue, and another
//     accepts them. The rate is of 15,000 with 500 in flight. The p99 is from send to receive, of 1,500 with
//     one in flight. The brokers are set up as for the tests, and not for speed: Artemis has no journal and
//     only Java's quick compiler, and RabbitMQ has one scheduler.
package main
