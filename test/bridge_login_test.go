package test

import (
	"context"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/internal/sacred"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

// bridged is a SACRED server, behind a relay that counts sessions and can hold them up.
type bridged struct {
	*peers.Sacred
	url      string
	sessions atomic.Int64
	gate     sync.RWMutex // while it is locked, nothing passes to the server
	waiting  atomic.Int64 // writes held up by the gate
}

// startBridged gives each user an account with the password "pw".
func startBridged(t *testing.T, settings peers.Settings, users ...string) *bridged {
	t.Helper()
	b := &bridged{Sacred: peers.StartSacred(t, peers.Settings{"SACRED_SIGNUP": "open"}.With(settings))}
	b.url = "sacred://" + peers.Serve(t, b.relay)
	for _, user := range users {
		client, err := sacred.Dial(t.Context(), b.Address, b.ClientTLS())
		if err == nil {
			err = client.CreateAccount(t.Context(), sacred.NewAccount{User: user, Password: "pw"})
			client.Close()
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	return b
}

func (b *bridged) relay(_ context.Context, conn net.Conn) {
	b.sessions.Add(1)
	server, err := net.Dial("tcp", b.Address)
	if err != nil {
		return
	}
	go func() {
		defer server.Close()
		for buffer := make([]byte, 32<<10); ; {
			n, err := conn.Read(buffer)
			if !b.gate.TryRLock() {
				b.waiting.Add(1)
				b.gate.RLock()
			}
			_, _ = server.Write(buffer[:n])
			if b.gate.RUnlock(); err != nil {
				return
			}
		}
	}()
	_, _ = io.Copy(conn, server)
}

// holdUp stops all traffic to the server, and returns the function that lets it go on.
func (b *bridged) holdUp(t *testing.T) func() {
	b.gate.Lock()
	release := sync.OnceFunc(b.gate.Unlock)
	t.Cleanup(release)
	return release
}

func (b *bridged) awaitHeldUp(t *testing.T) {
	peers.Wait(t, "the gateway to write to SACRED", func() bool { return b.waiting.Load() > 0 })
}

func (b *bridged) gateway(t *testing.T, settings peers.Settings) *peers.Gateway {
	t.Helper()
	return peers.StartGateway(t, peers.Settings{
		"SACRED": b.url, "SACRED_CA": b.Settings["SACRED_CA"], "DRAIN_GRACE": "0",
		"HANDSHAKE_TIMEOUT": peers.Patience.String(),
	}.With(settings))
}

func (b *bridged) wantSessions(t *testing.T, want int64) {
	t.Helper()
	if got := b.sessions.Load(); got != want {
		t.Errorf("the gateway opened %d BEEP sessions, want %d", got, want)
	}
}

func withServiceAccount(url string) string {
	return strings.Replace(url, "://", "://service:"+peers.Password("service")+"@", 1)
}

// beginPlain returns without waiting for the outcome.
func beginPlain(t *testing.T, g *peers.Gateway, user, password string) *wire.Conn {
	t.Helper()
	c := wire.DialTLS(t, g).Send(wire.SASL)
	c.Offer()
	return c.Send(wire.Plain(user, password, ""))
}

func tryPlain(t *testing.T, g *peers.Gateway, user, password string, want saslframe.Code) *wire.Conn {
	t.Helper()
	return wire.DialTLS(t, g).Try(wire.Plain(user, password, ""), want)
}

func TestASacredAccountOpensTheGateway(t *testing.T) {
	t.Parallel()
	broker, server := peers.SharedRabbitMQ(t), startBridged(t, nil)
	g := server.gateway(t, peers.Settings{"UPSTREAM": withServiceAccount(broker.URL), "AUTH_CACHE": "0"})
	peers.EachClient(t, func(t *testing.T, client peers.Client) {
		user := client.Name
		server.CreateAccount(t, user, "old passphrase")
		client.MustConnect(t, g.Dial(user, "old passphrase")).RoundTrip(peers.Queue(), "hello")

		server.Run(t, "old passphrase\nnew one\n", "passwd", "-u", user)
		if refused := client.Refusal(t, g.Dial(user, "old passphrase")); refused.Scope != "transport" {
			t.Errorf("the old password got as far as %v", refused)
		}
		g.WaitLog(t, "refused", "user", user, "kind", "credentials")
		client.MustConnect(t, g.Dial(user+"@amqp-gw", "new one")).RoundTrip(peers.Queue(), "hello again")
		g.WaitUntil(t, "both spellings to be one user", func() bool { return len(g.Logs("admitted", "user", user)) == 2 })
		if strings.Contains(g.Output(), "passphrase") {
			t.Error("a password is in the log")
		}
	})
}

func TestTheUsersFileDecidesItsNamesWithoutSacred(t *testing.T) {
	t.Parallel()
	server := startBridged(t, nil, "alice", "carol")
	g := server.gateway(t, peers.Settings{"UPSTREAM": withServiceAccount(wire.StartBroker(t).URL), "USERS_FILE": wire.UsersFile(t, "alice")})
	tryPlain(t, g, "alice", peers.Password("alice"), saslframe.OK)
	tryPlain(t, g, "alice", "pw", saslframe.Auth)
	server.wantSessions(t, 0)
	tryPlain(t, g, "alice@amqp-gw", "pw", saslframe.Auth).ExpectRefusal(g, "credentials", "belongs to the users file")
	tryPlain(t, g, "carol", "pw", saslframe.OK)
}

func TestAStormOfLoginsCostsOneSacredSession(t *testing.T) {
	t.Parallel()
	for _, login := range []string{"passthrough", "sacred"} {
		server := startBridged(t, nil, "alice")
		server.Run(t, "pw\nfor the broker\n", "put", "-u", "alice", "broker", "--broker-user", "alice")
		g := server.gateway(t, peers.Settings{"UPSTREAM": wire.StartBroker(t).URL, "UPSTREAM_LOGIN": login, "AUTH_CACHE": "1h"})
		release := server.holdUp(t)
		var storm []*wire.Conn
		for range 20 {
			storm = append(storm, beginPlain(t, g, "alice", "pw"))
		}
		release()
		for _, c := range storm {
			c.ExpectOutcome(saslframe.OK)
		}
		tryPlain(t, g, "alice", "pw", saslframe.OK)
		server.wantSessions(t, 1)
	}
}

func TestOneUsersFailuresAtSacredLockOutNobodyElse(t *testing.T) {
	t.Parallel()
	server := startBridged(t, nil, "alice", "bob")
	g := server.gateway(t, peers.Settings{"UPSTREAM": wire.StartBroker(t).URL})
	var guesses []*wire.Conn
	for i := range 12 {
		guesses = append(guesses, beginPlain(t, g, "alice", fmt.Sprint("guess ", i)))
	}
	g.WaitLog(t, "refused", "user", "alice")
	tryPlain(t, g, "bob", "pw", saslframe.OK)
	for _, c := range guesses {
		if outcome := wire.ReadSASL[saslframe.Outcome](c); outcome.Code != saslframe.Auth && outcome.Code != saslframe.SysTemp {
			t.Errorf("a guess got %v", outcome.Code)
		}
	}
}

func TestSacredKilledInMidLoginAndRestarted(t *testing.T) {
	t.Parallel()
	server, broker := startBridged(t, nil, "alice", "bob"), wire.StartBroker(t)
	g := server.gateway(t, peers.Settings{"UPSTREAM": withServiceAccount(broker.URL), "UPSTREAM_HEALTH_INTERVAL": "0"})
	bystander := peers.GoAMQP.MustConnect(t, g.Dial("bob", "pw"))
	release := server.holdUp(t)
	c := beginPlain(t, g, "alice", "pw")
	peers.Wait(t, "alice's session", func() bool { return server.sessions.Load() == 2 })
	server.awaitHeldUp(t)
	server.Kill()
	release()
	c.ExpectOutcome(saslframe.SysTemp).ExpectRefusal(g, "identity_source", "cannot be reached")
	tryPlain(t, g, "alice", "pw", saslframe.SysTemp)
	g.WaitLog(t, "SACRED server is down", "server", server.url)
	bystander.RoundTrip("q", "still here")
	if dials := broker.Dials.Load(); dials != 1 {
		t.Errorf("the broker was dialled %d times", dials)
	}

	server.Restart(t)
	t.Run("clients", func(t *testing.T) {
		peers.EachClient(t, func(t *testing.T, client peers.Client) {
			client.MustConnect(t, g.Dial("alice", "pw")).RoundTrip(peers.Queue(), "back")
		})
	})
	g.WaitLog(t, "SACRED server is up")
}

func TestSacredServersFailOverOrFailClosed(t *testing.T) {
	t.Parallel()
	server, broker := startBridged(t, nil, "alice"), wire.StartBroker(t)
	hung := strings.Replace(wire.Misbehave(t), "amqp", "sacred", 1)

	g := server.gateway(t, peers.Settings{"UPSTREAM": broker.URL, "SACRED": hung + "," + server.url, "SACRED_TIMEOUT": "300ms"})
	tryPlain(t, g, "alice", "pw", saslframe.OK).Send(wire.AMQP, wire.Open("")).ExpectOpen()

	g = server.gateway(t, peers.Settings{"UPSTREAM": broker.URL, "SACRED": hung, "HANDSHAKE_TIMEOUT": "2s"})
	tryPlain(t, g, "alice", "pw", saslframe.SysTemp).ExpectRefusal(g, "identity_source", "no answer within")

	g = server.gateway(t, peers.Settings{"UPSTREAM": broker.URL, "SACRED_CA": peers.CAFile(t, devca.New("another CA"))})
	tryPlain(t, g, "alice", "pw", saslframe.SysPerm).ExpectRefusal(g, "identity_source", "not trusted", "SACRED_CA")

	g = server.gateway(t, peers.Settings{"UPSTREAM": broker.URL, "SACRED_REALM": "elsewhere"})
	tryPlain(t, g, "alice", "pw", saslframe.SysPerm).ExpectRefusal(g, "identity_source", "elsewhere", "SACRED_REALM")
}

func TestAReloadWithoutSacredClosesItsClients(t *testing.T) {
	t.Parallel()
	server := startBridged(t, nil, "alice")
	file := peers.WriteFile(t, "gw.yaml", fmt.Sprintf("sacred: %s\nsacred_ca: %s\n", server.url, server.Settings["SACRED_CA"]))
	g := peers.StartGateway(t, peers.Settings{"CONFIG": file, "UPSTREAM": withServiceAccount(wire.StartBroker(t).URL), "USERS_FILE": wire.UsersFile(t, "bob")})
	c := tryPlain(t, g, "alice", "pw", saslframe.OK).Send(wire.AMQP, wire.Open(""))
	c.ExpectOpen()
	rewriteAndReload(t, g, "reloaded", file, "auth_cache: 1s\n")
	c.ExpectClose(amqp.UnauthorizedAccess, "no longer accepted")
}

func TestTheDemosAccountLivesInSacred(t *testing.T) {
	t.Parallel()
	demo := peers.StartCommand(t, peers.Command(t, nil, "demo"))
	example := strings.Fields(strings.TrimSuffix(demo.WaitLine(t, " sacred list "), `\`) + demo.WaitLine(t, "--ca "))
	if result := peers.Run(t, nil, "", example[1:]...); result.ExitCode != 0 || !strings.HasPrefix(result.Stdout, "SELECTOR") {
		t.Errorf("the example %q gave %+v", example, result)
	}
}
