package auth

import (
	"context"
	"crypto/rand"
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
		verifiers, refusal := a.options.Users.Verifiers(user, kind)
		if len(verifiers) == 0 {
			return Login{}, refusal
		}
		conversations, serverFirst, err := startSCRAM(kind, verifiers, binding, first)
		if err != nil {
			return Login{}, err
		}
		proof, err := challenge([]byte(serverFirst))
		if err != nil {
			return Login{}, err
		}
		var final string
		for i, conversation := range conversations {
			if final, _ = conversation.Step(string(proof)); conversation.Valid() && refusal == nil {
				_, err := a.options.Users.Recheck(verifiers[i].Identity) // An old password may have ended.
				return Login{Identity: verifiers[i].Identity, AdditionalData: []byte(final)}, err
			}
		}
		switch {
		case refusal != nil:
			return Login{}, refusal
		case final == scram.ErrInvalidProof:
			return Login{}, ErrWrongPassword
		case final == scram.ErrChannelBindingsDontMatch:
			return Login{}, Denied("the SCRAM channel binding does not match; most likely a proxy or an attacker terminates TLS between the client and the gateway")
		}
		return Login{}, Denied("malformed final SCRAM message")
	}, err
}

// startSCRAM starts a conversation for each verifier. They share one nonce, and so send the same challenge.
func startSCRAM(kind string, verifiers []Verifier, binding scram.ChannelBinding, first []byte) (all []*scram.ServerConversation, serverFirst string, err error) {
	nonce := rand.Text()
	for _, verifier := range verifiers {
		server, err := SCRAMHashes[kind].NewServer(func(string) (scram.StoredCredentials, error) { return verifier.StoredCredentials, nil })
		if err != nil {
			return nil, "", err
		}
		conversation := server.WithNonceGenerator(func() string { return nonce }).NewConversationWithChannelBinding(binding)
		if serverFirst, err = conversation.Step(string(first)); err != nil {
			return nil, "", Denied("malformed first SCRAM message")
		}
		all = append(all, conversation)
	}
	return all, serverFirst, nil
}

// scramBinding holds the client's channel-binding flag to its mechanism (RFC 5802 section 6).
func (a *Authenticator) scramBinding(mechanism string, peer Peer, flag string) (binding scram.ChannelBinding, err error) {
	switch {
	case mechanism == scram256Plus && flag == "p=tls-exporter":
		binding = channelBinding(peer)
	case mechanism == scram256Plus:
		err = Denied(scram256Plus + " needs the channel binding tls-exporter")
	case flag == "y" && a.offers(scram256Plus, peer):
		err = Denied("the client did not see " + scram256Plus + " among the offered mechanisms; most likely a proxy or an attacker removed it on the way")
	case flag != "y" && flag != "n":
		err = Denied("channel binding needs the mechanism " + scram256Plus)
	}
	return binding, err
}
