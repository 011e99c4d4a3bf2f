// Package beep runs BEEP sessions (RFC 3080) over TCP (RFC 3081) in both roles, with the TLS and
// SASL tuning profiles. The same sessions speak BXXP, the draft that BEEP grew from.
//
// A listener calls [Serve] on each connection. An initiator calls [Dialer.Dial] or [Initiate], tunes the session
// with [Session.StartTLS] and [Session.Authenticate], opens a [Channel] with [Session.Start] and
// ends with [Session.Release]. All methods are safe for concurrent use.
//
// The rest of this comment says what the package does on the wire, for those who connect another
// implementation or read a capture. docs/conformance.md goes through the rules one by one.
// Tuning is starting TLS or a SASL login, each on a channel of its own. A piggyback is a first
// message that travels inside the request to start a channel.
//
// # Sessions
//
//   - Exchanges are MSG with RPY or ERR, pipelined and segmented, and either peer starts channels.
//     A peer's ANS and NUL frames are checked and dropped, and fail that one exchange.
//   - A greeting's features and localize are never sent, and are ignored. A listener that is
//     unavailable sends 421 in place of its greeting.
//   - A poorly-formed frame, a frame past the window and replies out of order end the session
//     without a response. A poorly-formed message gets 500 or 501. A poorly-formed reply closes its
//     channel, or on channel 0 the session.
//   - A window has 4096 octets, and 64 KiB once half is used. It stays shut while its channel's
//     handler is behind. SEQ frames go first, and then channels take turns of at most 4096 octets.
//   - Channel 0 is answered in order too, so a slow piggyback or a waiting close delays later starts.
//   - MIME headers are optional, and base64 and quoted-printable bodies are decoded.
//   - XML is UTF-8. A declaration is tolerated and never sent. DOCTYPE and custom entities are refused.
//   - A piggyback is read as CDATA, escaped text or base64. It is sent as CDATA, or as base64
//     where CDATA would alter it.
//   - A close or release waits for the exchanges under way, and the peer may decline it.
//
// An initiator greets at once, because some listeners wait for that. A BXXP listener ends such a
// session, so the initiator then connects again. It does so too if the listener hangs up without a
// word, and goes on only if that one greets in BXXP. The process remembers the addresses at which
// it met BXXP, and there lets the listener greet first, for up to 2 s.
//
// # Limits
//
// A peer that exceeds one of the [Limits] gets a reply code, or loses the session:
//   - MaxMessage gives 554 before the rest arrives, and such a reply is dropped with an error. A
//     greeting or another reply on channel 0 that exceeds 64 KiB ends the session.
//   - MaxBuffered gives 450 for messages, and 451 in place of a reply of over 4096 octets.
//   - MaxChannels gives 550, and MaxLogins gives 454.
//   - MaxPending, more than 64 unfinished answers to one message, and each timeout end the session.
//   - XML on channel 0 and tuning channels may be 64 deep, with 1024 children of the root, or gets 500.
//   - In BXXP, MIME headers of over 4096 octets end the session.
//
// # TLS
//
// Tuning closes all channels and discards all that was said in the clear. Before that, serverName
// picks the certificate for a client that sends no SNI. Octets read ahead of the handshake go to
// TLS as records, so injected cleartext fails the handshake, which ends the session. TLS is refused
// with 550 inside TLS and after a login.
//
// # SASL
//
// A session authenticates once. Mechanisms are offered only inside TLS unless configured otherwise,
// and asking for one in the clear gets 538. No security layer is negotiated, so no tuning reset
// follows a login. Profile URIs are http://iana.org/beep/SASL/NAME, and RFC 3767's spelling without
// "beep/" is accepted too.
//
//   - DIGEST-MD5 is RFC 2831 with qop=auth. The server checks nonce, realm and digest-uri, and the
//     client ends the session if a success comes with a wrong or missing rspauth. The user name and
//     the password are each hashed as ISO 8859-1 if all their characters fit. GNU SASL 2.2 converts
//     only the password, so it cannot log in as a user such as "jürgen".
//   - PLAIN is never sent or accepted outside TLS.
//   - EXTERNAL is offered after a verified client certificate, and ANONYMOUS gives no identity.
//   - Package otp describes OTP.
//
// # BXXP
//
// BXXP (draft-mrose-blocks-protocol-01) is a second wire syntax under the same session logic. Where
// the draft's examples disagree with its grammar and prose, the latter win. It differs from BEEP so:
//   - Its frames are REQ, and RSP with a status and a diagnostic.
//   - Message numbers, 1 to 32767, belong to the session and not to a channel.
//   - MIME headers are in the frame header, and the default type is text/xml.
//   - It has up to 255 channels, so 128 for an initiator, and they cannot be closed.
//   - Only the listener greets, and a release is an empty request on channel 0.
//   - A piggyback is an XML element.
//   - SASL is ANONYMOUS, OTP or EXTERNAL. It carries only text, and no name with white space around it.
//
// Asking for what BXXP cannot carry yields [ErrUnsupported] locally, and 504 to a peer.
//
// # Tests
//
// The tests replay the examples of RFC 3080 and the BXXP draft, and captured sessions of Vortex and
// beepcore-java, in both roles, where those files are present. GNU SASL checks DIGEST-MD5 both
// ways, tcllib checks OTP, and tshark dissects the frames of a recorded session.
package beep
