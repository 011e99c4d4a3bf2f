package test

import (
	"context"
	"crypto/tls"
	"net"
	"testing"
	"time"

	"software.sslmate.com/src/go-pkcs12"

	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/internal/memqueue"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

func (b *bridged) putBrokerUser(t *testing.T, account, user, password string, more ...string) {
	t.Helper()
	b.Run(t, "pw\n"+password+"\n", append([]string{"put", "-u", account, "--force", "broker", "--broker-user", user}, more...)...)
}

func TestEachUserArrivesAtTheBrokerWithTheirOwnCredential(t *testing.T) {
	t.Parallel()
	broker, server := peers.SharedRabbitMQ(t), startBridged(t, nil, "ann", "ben", "bea")
	server.putBrokerUser(t, "ann", "alice", peers.Password("alice"))
	certificate := broker.CA.Client("bob")
	certFile, keyFile := peers.CertFiles(t, certificate)
	server.Run(t, "pw\n", "put", "-u", "ben", "broker", "--broker-cert", certFile, "--broker-key", keyFile)
	archive, err := pkcs12.Modern.Encode(certificate.Key, certificate.Leaf, nil, "of the key")
	if err != nil {
		t.Fatal(err)
	}
	server.Run(t, "pw\nof the key\n", "put", "-u", "bea", "broker", "--broker-cert", peers.WriteFile(t, "bob.p12", archive), "--broker-password-file", "-")

	g := server.gateway(t, peers.Settings{"UPSTREAM": broker.TLSURL, "UPSTREAM_CA": broker.CAFile, "UPSTREAM_LOGIN": "sacred"})
	peers.EachClient(t, func(t *testing.T, client peers.Client) {
		for account, want := range map[string]string{"ann": "alice", "ben": "bob"} {
			conn := client.MustConnect(t, g.Dial(account, "pw"))
			conn.RoundTrip(peers.Queue(), "hello")
			if got := brokerUser(t, conn, "/"); got != want {
				t.Errorf("%s arrived as %q, want %q", account, got, want)
			}
			g.WaitLog(t, "admitted", "user", account) // the name that a policy sees
		}
	})
	tryPlain(t, g, "bea", "pw", saslframe.OK)
}

func TestAMissingOrWrongCredentialIsMendedAtOnce(t *testing.T) {
	t.Parallel()
	server := startBridged(t, nil, "ann")
	g := server.gateway(t, peers.Settings{"UPSTREAM": wire.StartBroker(t, "alice").URL, "UPSTREAM_LOGIN": "sacred", "AUTH_CACHE": "1h"})
	tryPlain(t, g, "ann", "pw", saslframe.SysPerm).ExpectRefusal(g, "upstream", `"broker" in the account "ann"`, "--broker-user")
	server.putBrokerUser(t, "ann", "alice", "mistyped")
	tryPlain(t, g, "ann", "pw", saslframe.SysPerm).ExpectRefusal(g, "upstream", "broker credential", "--broker-user")
	server.putBrokerUser(t, "ann", "alice", peers.Password("alice"))
	tryPlain(t, g, "ann", "pw", saslframe.OK)
	tryPlain(t, g, "ann", "pw", saslframe.OK)
	server.wantSessions(t, 3)
}

func TestACachedCredentialThatTheBrokerRefusesIsFetchedAgain(t *testing.T) {
	t.Parallel()
	accepted := make(chan string, 3) // the one password that each connection may use
	broker := peers.Serve(t, func(ctx context.Context, conn net.Conn) {
		(&memqueue.Broker{Accounts: map[string]string{"alice": <-accepted}}).ServeConn(ctx, conn)
	})
	for _, password := range []string{"old", "new", "new"} {
		accepted <- password
	}
	close(accepted)
	server := startBridged(t, nil, "ann")
	g := server.gateway(t, peers.Settings{"UPSTREAM": "amqp://" + broker, "UPSTREAM_LOGIN": "sacred", "AUTH_CACHE": "1h", "UPSTREAM_HEALTH_INTERVAL": "0"})
	server.putBrokerUser(t, "ann", "alice", "old")
	tryPlain(t, g, "ann", "pw", saslframe.OK)
	server.putBrokerUser(t, "ann", "alice", "new")
	tryPlain(t, g, "ann", "pw", saslframe.OK)
	server.wantSessions(t, 2)
}

func TestACredentialIsKeptNoLongerThanAllowed(t *testing.T) {
	t.Parallel()
	broker, server := wire.StartBroker(t), startBridged(t, nil, "ann")
	server.putBrokerUser(t, "ann", "alice", "any", "--ttl", "1s")
	g := server.gateway(t, peers.Settings{"UPSTREAM": broker.URL, "UPSTREAM_LOGIN": "sacred", "AUTH_CACHE": "0"})
	tryPlain(t, g, "ann", "pw", saslframe.OK)
	tryPlain(t, g, "ann", "pw", saslframe.OK)
	server.wantSessions(t, 2)

	g = server.gateway(t, peers.Settings{"UPSTREAM": broker.URL, "UPSTREAM_LOGIN": "sacred", "AUTH_CACHE": "1h"})
	tryPlain(t, g, "ann", "pw", saslframe.OK)
	expired := time.After(time.Second)
	server.Run(t, "pw\n", "delete", "-u", "ann", "broker")
	<-expired
	tryPlain(t, g, "ann", "pw", saslframe.SysPerm)
}

func TestAStoredCredentialCannotBorrowTheGatewaysStanding(t *testing.T) {
	t.Parallel()
	ca := devca.New("broker CA")
	shown := make(chan int, 1)
	broker := peers.Serve(t, func(ctx context.Context, conn net.Conn) {
		secured := tls.Server(conn, &tls.Config{Certificates: []tls.Certificate{ca.Server().TLS()}, ClientAuth: tls.RequestClientCert})
		if secured.Handshake() == nil {
			shown <- len(secured.ConnectionState().PeerCertificates)
			new(memqueue.Broker).ServeConn(ctx, secured)
		}
	})
	server := startBridged(t, nil, "ann", "gus", "gil")
	server.putBrokerUser(t, "ann", "alice", "any")
	server.putBrokerUser(t, "gus", "guest", "guest")
	certFile, keyFile := peers.CertFiles(t, ca.Client("guest"))
	server.Run(t, "pw\n", "put", "-u", "gil", "broker", "--broker-cert", certFile, "--broker-key", keyFile)
	certFile, keyFile = peers.CertFiles(t, ca.Client("gateway"))
	g := server.gateway(t, peers.Settings{
		"UPSTREAM": "amqps://" + broker, "UPSTREAM_LOGIN": "sacred", "UPSTREAM_HEALTH_INTERVAL": "0", "PROXY_FROM": "127.0.0.1",
		"UPSTREAM_CA": peers.CAFile(t, ca), "UPSTREAM_CERT": certFile, "UPSTREAM_KEY": keyFile,
	})
	fromAfar := func(user string, want saslframe.Code) {
		wire.Dial(t, g.Address).Send(proxyHeader(t, 1, "192.0.2.7")).StartTLS(wire.Trusting(g)).Try(wire.Plain(user, "pw", ""), want)
	}
	fromAfar("ann", saslframe.OK)
	if n := <-shown; n != 0 {
		t.Errorf("a password login showed the broker %d certificates", n)
	}
	for _, user := range []string{"gus", "gil"} {
		fromAfar(user, saslframe.SysPerm)
		g.WaitLine(t, `"`+user+`"`, "ALLOW_REMOTE_GUEST")
	}
}
