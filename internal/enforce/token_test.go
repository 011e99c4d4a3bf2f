package enforce

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

func TestRenewal(t *testing.T) {
	renew := func(token string) []byte { return ask("PUT", "/auth/tokens", amqp.Binary([]byte(token))) }
	for _, userID := range []string{"", "alice"} {
		for _, rules := range []Rules{{Mode: Following}, {Mode: Auditing}, {Grant: grant(`send: ok, max_message_size: 10`)}} {
			for _, piece := range []int{1, 1 << 20} {
				rules.UserID, rules.RenewsTokens = userID, true
				r, verified := managed(t, dedicatedPair, rules), []string(nil)
				r.piece = func() int { return piece }
				r.renew = func(token string) error {
					if verified = append(verified, token); token == "forged" {
						return errors.New("no")
					}
					return nil
				}
				r.clientSends(renew("first"), renew("second"))
				if passed := bytes.Equal(r.toBroker, slices.Concat(renew("first"), renew("second"))); passed != (userID == "") ||
					!passed && (bytes.Contains(r.toBroker, []byte("first")) || bytes.Count(r.toBroker, []byte(standInPath)) != 2) {
					t.Fatalf("%+v: the broker got %q, %v", rules, r.toBroker, r.failure)
				}
				r.brokerSends(answer("200", nil), answer("403", nil))
				if replaced := bytes.Count(r.toClient, []byte("204")) == 2; replaced != (userID != "") {
					t.Fatalf("%+v: the client got %q, %v", rules, r.toClient, r.failure)
				}
				if denials := r.Preview(grant(`max_message_size: 10`)); denials != nil {
					t.Errorf("a preview holds the token against the client: %v", denials)
				}
				r.toBroker = nil
				r.clientSends(renew("forged"))
				r.brokerGets("3 end")
				if r.deniedAs(KindManagement); strings.Join(verified, " ") != "first second forged" {
					t.Errorf("verified %q", verified)
				}
			}
		}
	}
}

func TestNoOtherSpellingTakesATokenPastAServiceAccount(t *testing.T) {
	for _, path := range []string{"/auth/tokens?", "//auth/tokens", "/auth/./tokens"} {
		r := managed(t, dedicatedPair, Rules{Mode: Following, UserID: "alice", RenewsTokens: true})
		r.clientSends(ask("PUT", path, amqp.Binary([]byte("token"))))
		r.brokerGets("3 end")
	}
}

func TestFollowingJudgesNothingUntilAPolicyComes(t *testing.T) {
	r := begun(t, Rules{Mode: Following, UserID: "alice"})
	r.attached(sender(0, "ok"))
	forged := amqp.Properties{UserID: []byte("bob")}.Encode()
	r.clientSends(up(first(0, 0, false), forged))
	r.brokerGets("3 transfer h0 d0")
	r.logGets()
	if err := r.Regrant(usual, Enforcing); err != nil {
		t.Fatal(err)
	}
	r.logGets("attached send ok [{send ok}]")
	r.clientSends(up(first(0, 1, false), forged))
	r.deniedAs(KindUserID)
}
