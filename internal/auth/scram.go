package auth

import (
	"context"
	"strings"

	"github.com/xdg-go/scram"
)

// SCRAMHashes gives the hash of each kind of verifier.
var SCRAMHashes = map[string]scram.HashGeneratorFcn{SCRAM256: scram.SHA256, SCRAM512: scram.SHA512}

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

// scram words its own errors, because the library's repeat what the client sent.
func (a *Authenticator) scram(mechanism string, peer Peer, first []byte) (user string, _ verifier, err error) {
	flag, user, err := parseSCRAMFirst(first)
	return user, func(_ context.Context, challenge Challenger) (Login, error) {
		binding, err := a.scramBinding(mechanism, peer, flag)
		if err != nil {
			return Login{}, err
		}
		kind := verifierKind(mechanism)
		stored, identity, refusal := a.options.Users.Verifier(user, kind)
		server, err := SCRAMHashes[kind].NewServer(func(string) (scram.StoredCredentials, error) { return stored, nil })
		if err != nil {
			return Login{}, err
		}
		conversation := server.NewConversationWithChannelBinding(binding)
		serverFirst, err := conversation.Step(string(first))
		if err != nil {
			return Login{}, Denied("malformed first SCRAM message")
		}
		proof, err := challenge([]byte(serverFirst))
		if err != nil {
			return Login{}, err
		}
		switch final, _ := conversation.Step(string(proof)); {
		case refusal != nil:
			return Login{}, refusal
		case conversation.Valid():
			return Login{Identity: identity, AdditionalData: []byte(final)}, nil
		case final == scram.ErrInvalidProof:
			return Login{}, ErrWrongPassword
		case final == scram.ErrChannelBindingsDontMatch:
			return Login{}, Denied("the channel binding differs: something between ends the client's TLS")
		}
		return Login{}, Denied("malformed final SCRAM message")
	}, err
}

// scramBinding holds the client's channel-binding flag to its mechanism (RFC 5802 section 6).
func (a *Authenticator) scramBinding(mechanism string, peer Peer, flag string) (binding scram.ChannelBinding, err error) {
	switch {
	case mechanism == scram256Plus && flag == "p=tls-exporter":
		binding = channelBinding(peer)
	case mechanism == scram256Plus:
		err = Denied(scram256Plus + " needs the channel binding tls-exporter")
	case flag == "y" && a.offers(scram256Plus, peer):
		err = Denied("the client did not see " + scram256Plus + " in the offer: something between removed it")
	case flag != "y" && flag != "n":
		err = Denied("channel binding needs the mechanism " + scram256Plus)
	}
	return binding, err
}
