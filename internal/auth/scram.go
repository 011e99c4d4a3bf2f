package auth

import (
	"strings"

	"github.com/xdg-go/scram"
)

var scramHashes = map[string]scram.HashGeneratorFcn{scram256: scram.SHA256, scram512: scram.SHA512}

// verifierKind names the verifier that a SCRAM mechanism needs.
func verifierKind(mechanism string) string { return strings.TrimSuffix(mechanism, "-PLUS") }

// channelBinding is tls-exporter (RFC 9266). It is empty without TLS, and in TLS 1.2
// without the extended master secret.
func channelBinding(peer Peer) scram.ChannelBinding {
	if peer.TLS == nil || !peer.TLS.HandshakeComplete {
		return scram.ChannelBinding{}
	}
	data, err := peer.TLS.ExportKeyingMaterial("EXPORTER-Channel-Binding", []byte{}, 32) // in TLS 1.2 an empty context differs from none
	if err != nil {
		return scram.ChannelBinding{}
	}
	return scram.ChannelBinding{Type: scram.ChannelBindingTLSExporter, Data: data}
}

// scramFirst words its own errors, because the library's repeat what the client sent.
func (e *exchange) scramFirst(response []byte) ([]byte, error) {
	flag, user, err := parseSCRAMFirst(response)
	if err != nil {
		return nil, err
	}
	if err := e.gate(user); err != nil {
		return nil, err
	}
	var binding scram.ChannelBinding
	switch { // RFC 5802 section 6
	case e.mechanism == scram256Plus && flag == "p=tls-exporter":
		binding = channelBinding(e.peer)
	case e.mechanism == scram256Plus:
		return nil, denied(scram256Plus + " needs the channel binding tls-exporter")
	case flag == "y" && e.authenticator.offers(scram256Plus, e.peer):
		return nil, denied("the client did not see " + scram256Plus + " in the offer: something between removed it")
	case flag != "y" && flag != "n":
		return nil, denied("channel binding needs the mechanism " + scram256Plus)
	}

	users, kind := e.authenticator.options.Users, verifierKind(e.mechanism)
	verifier, refusal := users.verifier(user, kind)
	server, err := scramHashes[kind].NewServer(func(string) (scram.StoredCredentials, error) { return verifier, nil })
	if err != nil {
		return nil, err
	}
	conversation := server.NewConversationWithChannelBinding(binding)
	challenge, err := conversation.Step(string(response))
	if err != nil {
		return nil, denied("malformed first SCRAM message")
	}
	e.next = func(response []byte) ([]byte, error) {
		final, _ := conversation.Step(string(response))
		switch {
		case refusal != nil:
			return nil, refusal
		case conversation.Valid():
			return []byte(final), e.admit(users.byName[user].identity, "")
		case final == scram.ErrInvalidProof:
			return nil, errWrongPassword
		case final == scram.ErrChannelBindingsDontMatch:
			return nil, denied("the channel binding differs: something between ends the client's TLS")
		}
		return nil, denied("malformed final SCRAM message")
	}
	return []byte(challenge), nil
}
