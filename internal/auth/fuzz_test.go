package auth

import (
	"errors"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func FuzzExchange(f *testing.F) {
	issuer := peers.StartIssuer(f)
	a := must(New(Options{
		Users:      usersOf(f, UserChange{Name: "alice", Password: "never guessed 7f3a", SCRAM: new(true)}),
		Tokens:     must(NewTokens(TokenOptions{Issuer: "other", Audiences: []string{"x"}, KeysFile: peers.WriteFile(f, "keys", issuer.Keys(f))})),
		Mechanisms: []string{"PLAIN", scram256, scram512, "OAUTHBEARER", xoauth2},
	}))
	token := issuer.Token(f, "alice", "")
	for _, first := range []string{"\x00alice\x00pw", "\x00\x00" + token, "n,a=alice,n=alice,r=x", "n,,\x01auth=Bearer " + token + "\x01\x01"} {
		f.Add([]byte(first), []byte("c=biws,r=x,p=AAAA"))
	}
	f.Fuzz(func(t *testing.T, first, second []byte) {
		for _, mechanism := range a.offered {
			e := must(a.Start(t.Context(), mechanism, Peer{}, open))
			_, done, err := e.Next(first)
			if err == nil && !done {
				_, done, err = e.Next(second)
			}
			if done || (err != nil && !errors.Is(err, ErrDenied)) {
				t.Errorf("%s: got %v, %v", mechanism, done, err)
			}
			if name, err := ClaimedName(mechanism, first); err == nil && checkName(name) != nil {
				t.Errorf("%s claims %q", mechanism, name)
			}
		}
	})
}

func FuzzUsersFile(f *testing.F) {
	f.Add(readFile(writeUsers(f, UserChange{Name: "a", SCRAM: new(true), Groups: []string{"x"}})) + "b:" + someHash + " # note\n")
	f.Fuzz(func(t *testing.T, text string) {
		users, err := parseUsers("users", text)
		if err != nil {
			return
		}
		for _, account := range users.Accounts() {
			if len(account.Hashes) == 0 || !users.claims(account.Name) {
				t.Errorf("got %+v", account)
			}
		}
	})
}

func FuzzKeySet(f *testing.F) {
	f.Add([]byte(peers.StartIssuer(f).Keys(f)))
	f.Fuzz(func(t *testing.T, document []byte) {
		keys, _ := parseKeys(document)
		for _, key := range keys {
			if !key.IsPublic() {
				t.Errorf("kept a %T", key.Key)
			}
		}
	})
}
