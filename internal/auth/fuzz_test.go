package auth_test

import (
	"errors"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/auth/users"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/test/authtest"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

func FuzzExchange(f *testing.F) {
	issuer := peers.StartIssuer(f)
	a := authtest.Route(auth.Options{
		Users:      usersOf(f, users.Change{Name: "alice", Password: "never guessed 7f3a", SCRAM: new(true)}),
		Tokens:     authtest.Must(load(config.JWT{Issuer: "other", Audiences: []string{"x"}, KeysFile: config.Path(peers.WriteFile(f, "keys", issuer.Keys(f)))})),
		Mechanisms: []string{"PLAIN", auth.SCRAM256, auth.SCRAM512, "OAUTHBEARER", "XOAUTH2"},
	})
	token := issuer.Token(f, "alice", "")
	for _, first := range []string{"\x00alice\x00pw", "\x00\x00" + token, "n,a=alice,n=alice,r=x", "n,,\x01auth=Bearer " + token + "\x01\x01"} {
		f.Add([]byte(first), []byte("c=biws,r=x,p=AAAA"))
	}
	f.Fuzz(func(t *testing.T, first, second []byte) {
		for _, mechanism := range a.AllMechanisms() {
			login, err := authtest.LogIn(t.Context(), a, mechanism, auth.Peer{}, string(first), func([]byte) ([]byte, error) { return second, nil })
			if !errors.Is(err, auth.ErrDenied) {
				t.Errorf("%s: got %q, %v", mechanism, login.Identity.Name, err)
			}
			if name, err := auth.ClaimedName(mechanism, first); err == nil && auth.CheckName(name) != nil {
				t.Errorf("%s claims %q", mechanism, name)
			}
		}
	})
}
