package test

import (
	"context"
	"errors"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/beep/otp"
	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/internal/sacred"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

const otpPhrase = "a long pass phrase"

func enrolOTP(t *testing.T, server *peers.Sacred, user string) {
	t.Helper()
	server.Run(t, otpPhrase, "create", "-u", user, "--otp", "--invitation", strings.TrimSpace(server.Run(t, "", "invite")))
}

func otpAtSacred(t *testing.T, server *peers.Sacred, user string, respond otp.Responder) error {
	ctx, cancel := context.WithTimeout(t.Context(), peers.Patience)
	defer cancel()
	client, err := sacred.Dial(ctx, server.Address, server.ClientTLS())
	if err != nil {
		return err
	}
	defer client.Close()
	return client.LoginOTP(ctx, user, respond)
}

func challengeAtSacred(t *testing.T, server *peers.Sacred, user string) (challenge otp.Params) {
	t.Helper()
	seen := errors.New("seen")
	if err := otpAtSacred(t, server, user, func(p otp.Params) (string, error) { challenge = p; return "", seen }); !errors.Is(err, seen) {
		t.Fatal(err)
	}
	return challenge
}

func TestAOneTimePasswordWorksOnceAcrossRacesCrashesAndServers(t *testing.T) {
	t.Parallel()
	for name, location := range map[string]func(testing.TB) string{
		"sqlite":   func(t testing.TB) string { return filepath.Join(t.TempDir(), "sacred.db") },
		"postgres": peers.Postgres,
	} {
		t.Run(name, func(t *testing.T) {
			shared := peers.Settings{"SACRED_STORE": location(t), "SACRED_STORE_KEY": "a test key that protects nothing at all"}
			servers := []*peers.Sacred{peers.StartSacred(t, shared), peers.StartSacred(t, shared)}
			enrolOTP(t, servers[0], "alice")
			decoy, first := challengeAtSacred(t, servers[0], "nobody"), challengeAtSacred(t, servers[0], "alice")

			// All racers hold the same challenge before any answers.
			results := make([]error, 4)
			var challenged, racers sync.WaitGroup
			challenged.Add(len(results))
			for i := range results {
				racers.Go(func() {
					arrive := sync.OnceFunc(challenged.Done)
					defer arrive()
					results[i] = otpAtSacred(t, servers[i%2], "alice", func(p otp.Params) (string, error) {
						arrive()
						challenged.Wait()
						return otp.Passphrase(otpPhrase)(p)
					})
				})
			}
			racers.Wait()
			if won := slices.DeleteFunc(slices.Clone(results), func(err error) bool { return sacred.Code(err) == 535 }); len(won) != 1 || won[0] != nil {
				t.Fatalf("the racers got %v", results)
			}

			for _, server := range servers {
				server.Kill()
			}
			for _, server := range servers {
				server.Restart(t)
				replay := func(otp.Params) (string, error) { return otp.Passphrase(otpPhrase)(first) }
				if err := otpAtSacred(t, server, "alice", replay); sacred.Code(err) != 535 {
					t.Errorf("a replay got %v", err)
				}
				if next := challengeAtSacred(t, server, "alice"); next.Sequence != first.Sequence-1 {
					t.Errorf("after %v came %v", first, next)
				}
				if again := challengeAtSacred(t, server, "nobody"); again != decoy || again == challengeAtSacred(t, server, "nobody else") {
					t.Errorf("an unknown user's challenge was %v, and is %v", decoy, again)
				}
			}
		})
	}
}

func beginOTP(t *testing.T, g *peers.Gateway, user string) *wire.Conn {
	t.Helper()
	c := wire.DialTLS(t, g).Send(wire.SASL, wire.Encode(saslframe.Init{Mechanism: "OTP", InitialResponse: []byte("\x00" + user)}))
	c.Offer()
	return c
}

// tryOTP answers the challenge with `sacred otp calc`, and returns the six words too.
func tryOTP(t *testing.T, g *peers.Gateway, user string, want saslframe.Code) (*wire.Conn, string) {
	t.Helper()
	c := beginOTP(t, g, user)
	words := strings.TrimSpace(peers.Run(t, nil, otpPhrase, "sacred", "otp", "calc", string(wire.ReadSASL[saslframe.Challenge](c).Data)).Stdout)
	return c.Send(wire.Encode(saslframe.Response{Data: []byte("word:" + words)})).ExpectOutcome(want), words
}

func replayOTP(t *testing.T, g *peers.Gateway, user, words string, want saslframe.Code) *wire.Conn {
	t.Helper()
	c := beginOTP(t, g, user)
	wire.ReadSASL[saslframe.Challenge](c)
	return c.Send(wire.Encode(saslframe.Response{Data: []byte("word:" + words)})).ExpectOutcome(want)
}

func TestAnAMQPLoginByOTPWorksOnce(t *testing.T) {
	t.Parallel()
	for _, dialect := range []string{"beep", "bxxp"} {
		t.Run(dialect, func(t *testing.T) {
			server := startBridged(t, peers.Settings{"SACRED_DIALECT": dialect})
			enrolOTP(t, server.Sacred, "alice")
			server.Run(t, otpPhrase+"\n"+peers.Password("bob"), "put", "-u", "alice", "--otp", "broker", "--broker-user", "bob")
			broker := wire.StartBroker(t, "service", "bob")
			for _, settings := range []peers.Settings{
				{"UPSTREAM": withServiceAccount(broker.URL)},
				{"UPSTREAM": broker.URL, "UPSTREAM_LOGIN": "sacred"},
				{"UPSTREAM": server.url, "SACRED": ""},
			} {
				g := server.gateway(t, settings.With(peers.Settings{"MECHANISMS": "PLAIN,OTP", "AUTH_CACHE": "1h", "LOG_LEVEL": "debug"}))
				c, words := tryOTP(t, g, "alice", saslframe.OK)
				c.Send(wire.AMQP, wire.Open("")).ExpectOpen()
				c.ExpectAlive()
				g.WaitLog(t, "admitted", "user", "alice", "mechanism", "OTP")
				replayOTP(t, g, "alice", words, saslframe.Auth).ExpectRefusal(g, "credentials", "535")
				if dialect == "bxxp" {
					tryPlain(t, g, "alice", "pw", saslframe.SysPerm).ExpectRefusal(g, "identity_source", "BXXP", "MECHANISMS")
				}
				if strings.Contains(g.Output()+server.Output(), words) {
					t.Error("a one-time password is in a log")
				}
			}
		})
	}
}

func TestOTPAtTheGatewayIsGuarded(t *testing.T) {
	t.Parallel()
	server := startBridged(t, nil, "carol")
	enrolOTP(t, server.Sacred, "alice")
	enrolOTP(t, server.Sacred, "bob")
	server.Run(t, "pw\n"+otpPhrase, "otp", "init", "-u", "carol", "--count", "1")
	upstream := withServiceAccount(wire.StartBroker(t).URL)
	if offered := wire.DialTLS(t, server.gateway(t, peers.Settings{"UPSTREAM": upstream})).Send(wire.SASL).Offer(); slices.Contains(offered, "OTP") {
		t.Errorf("offered %v by default", offered)
	}
	file := peers.WriteFile(t, "gw.yaml", "mechanisms: [PLAIN, OTP]\n")
	g := server.gateway(t, peers.Settings{"UPSTREAM": upstream, "CONFIG": file, "USERS_FILE": wire.UsersFile(t, "alice")})

	before := challengeAtSacred(t, server.Sacred, "alice")
	c, _ := tryOTP(t, g, "alice", saslframe.Auth)
	if c.ExpectRefusal(g, "credentials", "users file"); challengeAtSacred(t, server.Sacred, "alice") != before {
		t.Error("the answer for a name in the users file reached SACRED")
	}
	c, _ = tryOTP(t, g, "alice@amqp-gw", saslframe.Auth)
	c.ExpectRefusal(g, "credentials", "users file")
	wire.DialTLS(t, g).Try(wire.Encode(saslframe.Init{Mechanism: "OTP", InitialResponse: []byte("carol\x00bob")}), saslframe.Auth)

	admitted, _ := tryOTP(t, g, "carol", saslframe.OK)
	admitted.Send(wire.AMQP, wire.Open("")).ExpectOpen()
	beginOTP(t, g, "carol").ExpectOutcome(saslframe.Auth).ExpectRefusal(g, "credentials", "534")

	// Five failures block a name. Only the gateway counts malformed answers, so the wait is its own.
	var guesses []*wire.Conn
	for range 4 {
		guesses = append(guesses, beginOTP(t, g, "bob"))
		wire.ReadSASL[saslframe.Challenge](guesses[len(guesses)-1])
	}
	beginOTP(t, g, "nobody").ExpectOutcome(saslframe.SysTemp).ExpectRefusal(g, "capacity", "4 other OTP logins")
	tryPlain(t, g, "carol", "pw", saslframe.OK)
	for _, c := range guesses {
		c.Send(wire.Encode(saslframe.Response{Data: []byte("no password")})).ExpectOutcome(saslframe.Auth)
	}
	began := time.Now()
	replayOTP(t, g, "bob", "no password", saslframe.Auth)
	if tryOTP(t, g, "bob", saslframe.OK); time.Since(began) < time.Second {
		t.Error("the back-off did not hold the login")
	}

	rewriteAndReload(t, g, "reloaded", file, "mechanisms: [PLAIN]\n")
	admitted.ExpectClose(amqp.UnauthorizedAccess, "no longer")
}

func TestTheSacredClientOverBXXP(t *testing.T) {
	t.Parallel()
	refused := func(server *peers.Sacred, stdin, words string, args ...string) string {
		t.Helper()
		result := peers.Run(t, server.Settings, stdin, append([]string{"sacred"}, args...)...)
		if result.ExitCode != 1 || !strings.Contains(result.Stderr, words) {
			t.Errorf("%v gave %+v, want %q", args, result, words)
		}
		return result.Stderr
	}
	server := peers.StartSacred(t, peers.Settings{"SACRED_DIALECT": "bxxp", "SACRED_SIGNUP": "open"})
	if info := server.Run(t, "", "info"); !strings.Contains(info, "Logins: OTP, over BXXP") {
		t.Errorf("info: %s", info)
	}
	refused(server, "pw", "again with --otp", "create", "-u", "alice")
	server.Run(t, otpPhrase, "create", "-u", "alice", "--otp")
	refused(server, "pw", "--otp or --cert", "list", "-u", "alice")
	challenge := regexp.MustCompile(`otp-.*`).FindString(refused(server, "0000000000000000", "535", "list", "-u", "alice", "--otp-ask"))
	server.Run(t, server.Run(t, otpPhrase, "otp", "calc", challenge), "put", "-u", "alice", "--otp-ask", "key", peers.WriteFile(t, "key", "content"))

	ca := devca.New("clients")
	good, revoked := ca.Client("alice"), ca.Client("alice")
	server.Stop()
	server.Settings["TLS_CLIENT_CA"] = peers.CAFile(t, ca)
	server.Settings["TLS_CRL"] = peers.WriteFile(t, "crl.pem", ca.CRL(time.Now().Add(time.Hour), revoked))
	server.Restart(t)
	cert, key := peers.CertFiles(t, good)
	if got := server.Run(t, "", "get", "-u", "alice", "--cert", cert, "--key", key, "key"); got != "content" {
		t.Errorf("got %q", got)
	}
	refused(server, "", `does not name "bob"`, "list", "-u", "bob", "--cert", cert, "--key", key)
	revokedCert, revokedKey := peers.CertFiles(t, revoked)
	refused(server, "", "", "list", "-u", "alice", "--cert", revokedCert, "--key", revokedKey)
	server.WaitLine(t, "revoked")

	server.Stop()
	server.Settings["TLS_CLIENT_NAME"] = "subject"
	server.Restart(t)
	server.Run(t, "pw", "create", "-u", "CN=alice")
	server.Run(t, "", "remove", "--yes", "-u", "CN=alice", "--cert", cert, "--key", key)
}
