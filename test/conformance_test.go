package test

import (
	"context"
	"io"
	"io/fs"
	"net"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/header"
	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

func TestTheConformancePageNamesRealTests(t *testing.T) {
	t.Parallel()
	repository := os.DirFS("..")
	declaration := regexp.MustCompile(`(?m)^func ((?:Test|Fuzz)\w+)\(`)
	declared := map[string]bool{}
	err := fs.WalkDir(repository, ".", func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, "_test.go") {
			return err
		}
		source, err := fs.ReadFile(repository, path)
		for _, match := range declaration.FindAllSubmatch(source, -1) {
			declared[string(match[1])] = true
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	page, err := fs.ReadFile(repository, "docs/conformance.md")
	named := regexp.MustCompile("`((?:Test|Fuzz)\\w+)").FindAllSubmatch(page, -1)
	if len(named) == 0 {
		t.Fatalf("the page names no test: %v", err)
	}
	for _, match := range named {
		if !declared[string(match[1])] {
			t.Errorf("%s does not exist", match[1])
		}
	}
}

func TestTheGatewaySpeaksFirstToABrokerAndHangsUpOnAnotherHeader(t *testing.T) {
	t.Parallel()
	users := wire.UsersFile(t, "alice")
	for want, settings := range map[header.Layer]peers.Settings{
		header.SASL: {},
		header.TLS:  {"UPSTREAM_CA": peers.CAFile(t, devca.New("broker CA"))},
		header.AMQP: {"UPSTREAM_LOGIN": "none", "USERS_FILE": users},
	} {
		heard := make(chan error, 1)
		settings["UPSTREAM_HEALTH_INTERVAL"] = "0"
		settings["UPSTREAM"] = "amqp://" + peers.Serve(t, func(_ context.Context, conn net.Conn) {
			err := header.Expect(conn, want)
			_, _ = conn.Write([]byte("AMQP\x00\x01\x01\x00"))
			_, _ = io.Copy(io.Discard, conn)
			heard <- err
		})
		wire.DialTLS(t, peers.StartGateway(t, settings)).Try(aliceInit, saslframe.SysPerm).Close()
		peers.Wait(t, "the gateway to hang up", func() bool { return len(heard) > 0 })
		if err := <-heard; err != nil {
			t.Error(err)
		}
	}
}

func TestARouteWithNothingToOfferStillListsAMechanism(t *testing.T) {
	t.Parallel()
	g := peers.StartGateway(t, peers.Settings{
		"UPSTREAM": wire.StartBroker(t).URL, "UPSTREAM_LOGIN": "anonymous", "TLS_CLIENT_CA": peers.CAFile(t, devca.New("client CA")),
	})
	wire.DialTLS(t, g).Try(aliceInit, saslframe.Auth).ExpectRefusal(g, "credentials", "no client certificate")
}
