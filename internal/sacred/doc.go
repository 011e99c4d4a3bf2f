// Package sacred is the SACRED credential protocol (RFC 3767) over BEEP: a [Server] on a store, and a [Client].
// docs/sacred.md lists the reply codes.
//
// # Messages
//
// A request may be sent as a BEEP message, or piggybacked on the start of a channel. Info needs
// nothing, CreateAccount needs TLS, and the others need TLS and a login.
//
// LastModified has milliseconds and never repeats within an account, so a client must send it back
// whole. TimeToLive and the content of Payload and ClientInfo come back as uploaded, with the
// namespace declarations that they inherited added. Elements of other namespaces in them are not
// checked against their schemas. A download from an empty account gets 550.
//
// Where the RFC is unclear or out of date, this package does the following:
//   - It uses TLS 1.2 or later with Go's default suites, and not the mandatory 3DES.
//   - PasswordVerifier holds the raw digest MD5(user:realm:password), encoded in base64. A digest
//     that was written in hex before it was encoded is accepted too.
//   - It qualifies only global elements, and accepts either form of any element.
//   - The element that the schema calls " DigestMD5AuthParams" has no space.
//   - XML declarations, and space around selectors, are accepted and never sent.
//   - No tuning reset follows DIGEST-MD5, because no security layer is negotiated.
//
// # Extensions
//
// Each extension is wrapped in a ds:Object, which lets the message validate against the RFC's
// schema alone and may be left out. An invitation travels in CreateAccountRequest:
//
//	<sacred:ProcessInfo>
//	  <ds:Object xmlns:ds="http://www.w3.org/2000/09/xmldsig#">
//	    <Invitation xmlns="urn:amqp-gw:sacred:1">TOKEN</Invitation>
//	  </ds:Object>
//	</sacred:ProcessInfo>
//
// A sequence of one-time passwords travels in the AuthInfo of CreateAccountRequest or
// ModifyAccountRequest, alone or beside DigestMD5AuthInfo. The text is the algorithm, number, seed
// and that password in hex, as in RFC 2243's init-hex, and the seed must differ from the current one.
// An empty element ends the sequence. In InfoResponse's AuthParams it announces the extension.
//
//	<sacred:AuthInfo>
//	  <ds:Object xmlns:ds="http://www.w3.org/2000/09/xmldsig#">
//	    <OTP xmlns="urn:amqp-gw:sacred:1">md5 499 ke1235:3712dcb4aa5316c1</OTP>
//	  </ds:Object>
//	</sacred:AuthInfo>
//
// An unknown, locked or unenrolled name gets a made-up OTP challenge, which is the same on every
// server of the store and after a restart. It imitates the defaults of "sacred otp init", so an
// unusual count, a challenge that moves on, or a 534 can show that an account exists.
package sacred
