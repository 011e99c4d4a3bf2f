package test

import (
	"context"
	"io"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/header"
	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

func rawPlain(response string) []byte {
	return wire.Encode(saslframe.Init{Mechanism: "PLAIN", InitialResponse: []byte(response)})
}

func TestSASLOutcomesWhoeverChecksThePassword(t *testing.T) {
	t.Parallel()
	for mode, usersFile := range map[string]string{"passthrough": "", "users file": wire.UsersFile(t, "alice")} {
		t.Run(mode, func(t *testing.T) {
			broker := wire.StartBroker(t, "alice")
			g := peers.StartGateway(t, peers.Settings{"UPSTREAM": broker.URL, "USERS_FILE": usersFile, "UPSTREAM_HEALTH_INTERVAL": "0"})
			password := peers.Password("alice")

			for _, init := range [][]byte{
				rawPlain(""), rawPlain("alice"), rawPlain("\x00alice"), rawPlain("\x00\x00" + password), rawPlain("\x00alice\x00"),
				rawPlain("\x00alice\x00" + password + "\x00"), rawPlain("bob\x00alice\x00" + password),
				wire.Encode(saslframe.Init{Mechanism: "ANONYMOUS"}),
				wire.Encode(saslframe.Init{Mechanism: "EXTERNAL", InitialResponse: []byte{}}),
				wire.Encode(saslframe.Response{Data: []byte("\x00alice\x00" + password)}),
				[]byte("\x00\x00\x00\x08\x02\x01\x00\x00"), wire.Open(""),
			} {
				wire.DialTLS(t, g).Try(init, saslframe.Auth).Close()
			}
			if dials := broker.Dials.Load(); dials > 0 {
				t.Errorf("the broker was dialled %d times for clients that the gateway could refuse itself", dials)
			}

			wrong := wire.DialTLS(t, g).Try(wire.Plain("alice", "wrong", ""), saslframe.Auth)
			if entry := wrong.ExpectRefusal(g, "credentials", "login refused"); entry["user"] != "alice" || entry["mechanism"] != "PLAIN" {
				t.Errorf("logged %v", entry)
			}
			wire.DialTLS(t, g).Try(wire.Plain("nobody", password, ""), saslframe.Auth).Close()
			wire.DialTLS(t, g).Try(rawPlain("alice\x00alice\x00"+password), saslframe.OK).Close()

			late := wire.DialTLS(t, g).Send(wire.SASL, wire.Encode(saslframe.Init{Mechanism: "PLAIN"}))
			if offer := late.Offer(); !slices.Equal(offer, []string{"PLAIN"}) {
				t.Errorf("offered %v", offer)
			}
			if challenge := wire.ReadSASL[saslframe.Challenge](late); len(challenge.Data) > 0 {
				t.Errorf("the challenge is %q", challenge.Data)
			}
			late.Send(wire.Encode(saslframe.Response{Data: []byte("\x00alice\x00" + password)})).ExpectOutcome(saslframe.OK).Close()

			broker.Down.Store(true)
			wire.DialTLS(t, g).Try(aliceInit, saslframe.SysTemp).ExpectRefusal(g, "upstream", broker.URL)
		})
	}
}

func TestTheSASLFrameLimit(t *testing.T) {
	t.Parallel()
	g := peers.StartGateway(t, peers.Settings{"UPSTREAM": wire.StartBroker(t).URL, "MAX_SASL_FRAME": "20KiB"})
	overhead := len(wire.Plain("alice", strings.Repeat("p", 1000), "")) - 1000
	wire.DialTLS(t, g).Try(wire.Plain("alice", strings.Repeat("p", 20<<10-overhead), ""), saslframe.OK).Close()
	for _, init := range [][]byte{wire.Plain("alice", strings.Repeat("p", 20<<10-overhead+1), ""), []byte("\xff\xff\xff\xff\x02\x01\x00\x00")} {
		wire.DialTLS(t, g).Try(init, saslframe.Auth).ExpectRefusal(g, "protocol", "MAX_SASL_FRAME")
	}
}

func TestARefusedServiceAccountIsSysPerm(t *testing.T) {
	t.Parallel()
	g := peers.StartGateway(t, peers.Settings{
		"UPSTREAM": "amqp://bob:stale-secret@" + wire.StartBroker(t, "bob").Address, "USERS_FILE": wire.UsersFile(t, "alice"),
	})
	wire.DialTLS(t, g).Try(aliceInit, saslframe.SysPerm).ExpectRefusal(g, "upstream", "refused the gateway's PLAIN login", "UPSTREAM_LOGIN")
	if strings.Contains(g.Output(), "stale-secret") {
		t.Error("the log has the service account's password")
	}
}

func TestGuestIsForLoopbackClientsOnly(t *testing.T) {
	t.Parallel()
	broker := wire.StartBroker(t)
	for _, test := range []struct {
		from, allow, usersFile string
		want                   saslframe.Code
	}{
		{"127.0.0.9", "", "", saslframe.OK},
		{"192.0.2.7", "", "", saslframe.Auth},
		{"192.0.2.7", "", wire.UsersFile(t, "guest"), saslframe.Auth},
		{"192.0.2.7", "true", "", saslframe.OK},
	} {
		g := peers.StartGateway(t, peers.Settings{"UPSTREAM": broker.URL, "PROXY_FROM": "127.0.0.1", "ALLOW_REMOTE_GUEST": test.allow, "USERS_FILE": test.usersFile})
		c := wire.Dial(t, g.Address).Send([]byte("PROXY TCP4 " + test.from + " 127.0.0.1 4000 5671\r\n")).StartTLS(wire.Trusting(g))
		c.Try(wire.Plain("guest", peers.Password("guest"), ""), test.want).Close()
		if test.want == saslframe.Auth {
			g.WaitLine(t, "refused", "192.0.2.7:4000", "ALLOW_REMOTE_GUEST")
		}
	}
}

// echoingBroker challenges with what it last heard, until it hears "enough".
func echoingBroker(t *testing.T) string {
	return "amqp://" + peers.Serve(t, func(_ context.Context, conn net.Conn) {
		_, _ = header.Accept(conn, header.SASL)
		reply := saslframe.Frame(saslframe.Mechanisms{Names: []string{"X-ECHO"}})
		for saslframe.Write(conn, reply) == nil {
			switch frame, _ := saslframe.Read(conn, 512); frame := frame.(type) {
			case saslframe.Init:
				reply = saslframe.Challenge{Data: []byte("first")}
			case saslframe.Response:
				if reply = saslframe.Challenge(frame); string(frame.Data) == "enough" {
					reply = saslframe.Outcome{AdditionalData: []byte("proof")}
				}
			default:
				return
			}
		}
	})
}

func TestAnExchangeOfManyStepsIsRelayedWithinALimit(t *testing.T) {
	t.Parallel()
	g := peers.StartGateway(t, peers.Settings{"UPSTREAM": echoingBroker(t), "MECHANISMS": "X-ECHO,PLAIN"})
	converse := func(rounds int) *wire.Conn {
		c := wire.DialTLS(t, g).Send(wire.SASL, wire.Encode(saslframe.Init{Mechanism: "X-ECHO"}))
		if offer := c.Offer(); !slices.Equal(offer, []string{"X-ECHO", "PLAIN"}) {
			t.Errorf("offered %v", offer)
		}
		c.Expect(wire.Encode(saslframe.Challenge{Data: []byte("first")}))
		for round := range rounds {
			data := []byte{byte(round)}
			c.Send(wire.Encode(saslframe.Response{Data: data})).Expect(wire.Encode(saslframe.Challenge{Data: data}))
		}
		return c
	}
	converse(15).Send(wire.Encode(saslframe.Response{Data: []byte("enough")})).Expect(wire.Encode(saslframe.Outcome{AdditionalData: []byte("proof")})).Close()
	converse(15).Send(wire.Encode(saslframe.Response{})).ExpectOutcome(saslframe.Auth).Close()
	wire.DialTLS(t, g).Try(aliceInit, saslframe.SysPerm).ExpectRefusal(g, "upstream", "not PLAIN", "MECHANISMS")
}

func TestAMisbehavingBrokerLetsNobodyIn(t *testing.T) {
	t.Parallel()
	offer := slices.Concat(wire.SASL, wire.Encode(saslframe.Mechanisms{Names: []string{"PLAIN"}}))
	for name, test := range map[string]struct {
		says  []byte
		want  saslframe.Code
		words string
	}{
		"silent":            {nil, saslframe.SysTemp, "timeout"},
		"no outcome":        {offer, saslframe.SysTemp, "timeout"},
		"HTTP":              {[]byte("HTTP/1.1 400 Bad Request\r\n"), saslframe.SysPerm, "received HTTP"},
		"AMQP 0-9-1":        {[]byte("AMQP\x00\x00\x09\x01"), saslframe.SysPerm, "AMQP 1.0 turned on"},
		"no SASL":           {wire.AMQP, saslframe.SysPerm, "UPSTREAM_LOGIN=none"},
		"ok before offer":   {slices.Concat(wire.SASL, wire.Encode(saslframe.Outcome{})), saslframe.SysPerm, "in place of sasl-mechanisms"},
		"nonsense":          {slices.Concat(offer, []byte("\xff\xff\xff\xff\x02\x01\x00\x00")), saslframe.SysPerm, "too large"},
		"its own verdict":   {slices.Concat(offer, wire.Encode(saslframe.Outcome{Code: saslframe.Sys})), saslframe.Sys, "answered the login with sys"},
		"data on a failure": {slices.Concat(offer, []byte("\x00\x00\x00\x13\x02\x01\x00\x00\x00\x53\x44\xc0\x06\x02\x50\x04\xa0\x01x")), saslframe.SysTemp, "sys-temp"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := peers.StartGateway(t, peers.Settings{"UPSTREAM": wire.Misbehave(t, test.says), "HANDSHAKE_TIMEOUT": "4s"})
			wire.DialTLS(t, g).Try(aliceInit, test.want).ExpectRefusal(g, "upstream", test.words)
		})
	}
}

func TestABrokersCloseInPlaceOfOpenReachesTheClient(t *testing.T) {
	t.Parallel()
	g := peers.StartGateway(t, peers.Settings{"UPSTREAM": wire.Misbehave(t, wire.SASL,
		wire.Encode(saslframe.Mechanisms{Names: []string{"PLAIN"}}), wire.Encode(saslframe.Outcome{}), wire.AMQP,
		wire.Frame(amqp.Close{Error: &amqp.Error{Condition: amqp.NotFound, Description: "no such vhost"}}.Encode()))})
	c := wire.DialTLS(t, g).Try(aliceInit, saslframe.OK).Send(wire.AMQP, wire.Open(""))
	c.ExpectOpen()
	c.ExpectClose(amqp.NotFound, "no such vhost")
}

func TestAdmittedAndLeftAreLogged(t *testing.T) {
	t.Parallel()
	g := peers.StartGateway(t, peers.Settings{"UPSTREAM": wire.StartBroker(t).URL})
	c := wire.DialTLS(t, g).Enter("alice").Send(wire.Frame(amqp.Close{}.Encode()))
	if _, err := io.ReadAll(c); err != nil {
		t.Fatal(err)
	}
	c.Close()
	who := []string{"id", "1", "address", c.LocalAddr().String(), "user", "alice", "mechanism", "PLAIN", "route", "default"}
	g.WaitLog(t, "admitted", who...)
	if left := g.WaitLog(t, "left", who...); left["bytes_in"] == "0" || left["bytes_out"] == "0" || left["reason"] == "" {
		t.Errorf("logged %v", left)
	}
}

func TestNothingIsDialledForAClientThatThePolicyRefusesAnyway(t *testing.T) {
	t.Parallel()
	broker := wire.StartBroker(t)
	g := peers.StartGateway(t, peers.Settings{
		"UPSTREAM": broker.URL, "UPSTREAM_HEALTH_INTERVAL": "0", "USERS_FILE": wire.UsersFile(t, "alice", "bob"),
		"POLICY_FILE": peers.WriteFile(t, "policy.yaml", "rules: [{name: one, users: [alice], max_connections: 1}]"),
	})
	defer wire.DialTLS(t, g).Enter("alice").Close()
	for user, condition := range map[string]amqp.Condition{"alice": amqp.ResourceLimitExceeded, "bob": amqp.UnauthorizedAccess} {
		c := wire.DialTLS(t, g).Try(wire.Plain(user, peers.Password(user), ""), saslframe.OK).Send(wire.AMQP, wire.Open(""))
		c.ExpectOpen()
		c.ExpectClose(condition, "user")
	}
	if dials := broker.Dials.Load(); dials != 1 {
		t.Errorf("the broker was dialled %d times for one admitted client", dials)
	}
}

func TestEveryMechanismWithoutAnInitialResponseGetsAnEmptyChallenge(t *testing.T) {
	t.Parallel()
	ca := devca.New("clients")
	g := peers.StartGateway(t, peers.Settings{
		"UPSTREAM": withServiceAccount(wire.StartBroker(t).URL), "TLS_CLIENT_CA": peers.CAFile(t, ca), "ALLOW_ANONYMOUS": "true",
	})
	for _, mechanism := range []string{"EXTERNAL", "ANONYMOUS"} {
		c := dialByName(t, g, "", ca.Client("alice").TLS()).Send(wire.SASL)
		c.Offer()
		if challenge := wire.ReadSASL[saslframe.Challenge](c.Send(wire.Encode(saslframe.Init{Mechanism: mechanism}))); len(challenge.Data) > 0 {
			t.Errorf("%s: challenged with %q", mechanism, challenge.Data)
		}
		c.Send(wire.Encode(saslframe.Response{Data: []byte{}})).ExpectOutcome(saslframe.OK).Close()
	}
}
