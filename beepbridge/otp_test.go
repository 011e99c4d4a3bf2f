package beepbridge_test

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/beepbridge"
	"github.com/amqp-gw/amqp-gw/internal/beep/otp"
	"github.com/amqp-gw/amqp-gw/internal/sacred"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

const passphrase = "a long pass phrase"

// enrol makes an account that has one-time passwords alone.
func enrol(user string) string {
	ctx := context.Background()
	client := must(sacred.Dial(ctx, serverAddress, &tls.Config{RootCAs: ca.Pool()}))
	defer client.Close()
	check(client.CreateAccount(ctx, sacred.NewAccount{User: user, OTP: new(must(otp.NewState(otp.NewParams(), passphrase)))}))
	return user
}

func calculate(challenge string) (string, error) {
	return otp.Passphrase(passphrase)(must(otp.ParseChallenge(challenge)))
}

func patient(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), peers.Patience)
	t.Cleanup(cancel)
	return ctx
}

func TestANameMeansTheSameAccountWithOTP(t *testing.T) {
	user, victim := enrol(rand.Text()), signUp(rand.Text())
	namesake := enrol(victim + "@amqp-gw")
	bridge := bridgeTo(peers.FreeAddress(t), serverAddress)
	_, err := bridge.OpenOTP(patient(t), namesake, calculate)
	want(t, err, beepbridge.ErrDenied)
	for spelling, account := range map[string]string{user: user, user + "@amqp-gw": user, namesake + "@amqp-gw": namesake + "@amqp-gw"} {
		session := must(bridge.OpenOTP(patient(t), spelling, calculate))
		if session.Close(); session.Account() != account {
			t.Errorf("%s opened %s", spelling, session.Account())
		}
	}
	elsewhere := must(beepbridge.New(beepbridge.Options{Servers: []string{serverAddress}, Roots: roots, Realm: "other"}))
	_, err = elsewhere.OpenOTP(patient(t), user, calculate)
	want(t, err, beepbridge.ErrMisconfigured)
}

func TestBadOTPResponsesAreDenied(t *testing.T) {
	user := enrol(rand.Text())
	for _, response := range []string{"", "hex:0000000000000000", "\xff\x00", strings.Repeat("x", 60<<10)} {
		_, err := bridgeTo(serverAddress).OpenOTP(patient(t), user, func(string) (string, error) { return response, nil })
		want(t, err, beepbridge.ErrDenied)
	}
}

func TestASlowOTPClientHoldsUpNoPasswordLogin(t *testing.T) {
	bridge := must(beepbridge.New(beepbridge.Options{Servers: []string{serverAddress}, Roots: roots, MaxLogins: 1}))
	gaveUp := errors.New("gave up")
	_, err := bridge.OpenOTP(patient(t), "nobody", func(string) (string, error) {
		_, err := bridge.Verify(patient(t), "alice", "secret")
		want(t, err, nil)
		brief, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		defer cancel()
		if _, err := bridge.OpenOTP(brief, "another", calculate); !errors.Is(err, beepbridge.ErrUnavailable) || !strings.Contains(err.Error(), "still waiting") {
			t.Errorf("past the limit: %v", err)
		}
		return "", gaveUp
	})
	want(t, err, gaveUp)
	must(bridge.OpenOTP(patient(t), enrol(rand.Text()), calculate)).Close()
}
