//go:build linux

package faults

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509/pkix"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/beep/otp"
	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/internal/sacred"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

const (
	// hostile has line ends, ESC, DEL, and the C1 codes CSI and NEL.
	hostile = "x\nFORGED\r\x1b[31m\x7f\u009b2J\u0085"
	// sly passes where controls are refused. It breaks the line and turns the text around.
	sly = "x\u2028FORGED\u202e"
	// unseen passes where those are refused too.
	unseen = "x\u200bFORGED"
	// bare passes where only the controls below the space are refused, as in XML and HTTP.
	bare = "xFORGED\u009b2J"
)

// wantText wants the name shown, with nothing of it left that could start a line or drive a terminal.
func wantText(t *testing.T, where, output string) {
	t.Helper()
	if !strings.Contains(strings.ToUpper(output), "FORGED") {
		t.Errorf("%s does not show the name: %q", where, output)
	}
	for line := range strings.Lines(output) {
		drives := func(r rune) bool { return !unicode.IsGraphic(r) && r != '\n' && r != '\t' }
		if strings.HasPrefix(strings.TrimSpace(line), "FORGED") || strings.ContainsFunc(line, drives) || !utf8.ValidString(line) {
			t.Errorf("%s lets a name through: %+q", where, line)
		}
		if strings.HasPrefix(line, "{") && !json.Valid([]byte(line)) {
			t.Errorf("%s is not JSON: %+q", where, line)
		}
	}
}

// runAsText runs a command with and without --json.
func runAsText(t *testing.T, settings peers.Settings, stdin string, args ...string) {
	t.Helper()
	for _, args := range [][]string{args, append(slices.Clone(args), "--json")} {
		result := peers.Run(t, settings, stdin, args...)
		wantText(t, fmt.Sprintf("%q", args), result.Stdout+result.Stderr)
	}
}

// symbol puts DEL for all that is not ASCII, which AMQP's symbols cannot hold.
func symbol(name string) string {
	return strings.Map(func(r rune) rune { return min(r, unicode.MaxASCII) }, name)
}

func closeWith(name string) []byte {
	return wire.Frame(amqp.Close{Error: &amqp.Error{Condition: amqp.Condition(symbol(name)), Description: name}}.Encode())
}

func inBothLogFormats(t *testing.T, run func(t *testing.T, log peers.Settings)) {
	together(t, map[string]peers.Settings{
		"console": {"LOG_FORMAT": "console", "LOG_LEVEL": "debug"}, "json": {"LOG_FORMAT": "json", "LOG_LEVEL": "debug"},
	}, run)
}

func TestNamesStayTextInTheGatewaysLog(t *testing.T) {
	t.Parallel()
	issuer := peers.StartIssuer(t)
	inBothLogFormats(t, func(t *testing.T, log peers.Settings) {
		scripted, scripts := scriptedBroker(t)
		broker, address, webSockets := wire.StartBroker(t), peers.FreeAddress(t), peers.FreeAddress(t)
		routes := fmt.Sprintf("routes:\n- {name: a, hostnames: open, upstream: %q, policy_file: %q}\n", broker.URL, openPolicy(t)) +
			fmt.Sprintf("- {name: b, hostnames: scripted, upstream: %q, upstream_health_interval: 0, upstream_connect_timeout: 1m}\n", scripted) +
			fmt.Sprintf("- {name: c, hostnames: localhost, upstream: 'amqp://s:s@%s', tls_client_ca: %q, jwt_issuer: %q, jwt_ca: %q, jwt_audience: %s}\n",
				broker.Address, peers.CAFile(t, ca), issuer.URL, issuer.CAFile, peers.Audience)
		g := startGateway(t, log.With(peers.Settings{"LISTEN": "amqp://" + address + ",ws://" + webSockets, "CONFIG": peers.WriteFile(t, "gw.yaml", routes)}))
		good, open := wire.Plain("alice", "pw", "open"), wire.Open("")
		secured := func(serverName string, certificate *devca.Certificate) {
			config := &tls.Config{ServerName: serverName, InsecureSkipVerify: true}
			config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return new(certificate.TLS()), nil }
			enter(tls.Client(wire.Dial(t, address), config), nil, wire.Encode(saslframe.Init{Mechanism: "EXTERNAL", InitialResponse: []byte{}}), open)
		}
		for _, name := range []string{hostile, sly, bare} {
			quoted, err := json.Marshal(name)
			must(t, err)
			attach := wire.Frame(amqp.Attach{Name: name, Target: amqp.Target{Address: amqp.Text("closed" + name)}.Encode()}.Encode())
			knock(address, []byte(name), good, open)
			knock(address, nil, wire.Encode(saslframe.Init{Mechanism: symbol(name)}), open)
			knock(address, nil, wire.Encode(saslframe.Init{Mechanism: "PLAIN", InitialResponse: []byte(name + "\x00alice\x00pw"), Hostname: "open"}), open)
			knockPlain(address, name, "pw", "open")
			knockPlain(address, "alice", "pw", name)
			knockPlain(address, "alice", issuer.Token(t, name, ""), "localhost")
			knockPlain(address, "alice", issuer.Token(t, "alice", fmt.Sprintf(`"iss": %s, "aud": %[1]s`, quoted)), "localhost")
			secured(name, identity)
			secured("localhost", ca.Client(name))
			secured("localhost", devca.New(name).Client(name))
			leaving := wire.Dial(t, address)
			enter(leaving, nil, good, slices.Concat(open, wire.Begin(), attach, closeWith(name)))
			_, _ = io.Copy(io.Discard, leaving)
			leaving.Close()
			wantVerdict(t, enter(wire.Dial(t, address), nil, good, wire.Open(name)), admitted)
			for _, script := range [][]byte{
				[]byte(name), slices.Concat(wire.SASL, wire.Encode(saslframe.Mechanisms{Names: []string{symbol(name)}})),
				brokerGreeting(closeWith(name)), brokerGreeting(slices.Concat(open, closeWith(name))),
			} {
				scripts <- script
				knockPlain(address, "alice", "pw", "scripted")
			}
			_, _ = io.Copy(io.Discard, wire.Dial(t, webSockets).Send([]byte("GET / HTTP/1.1\r\nHost: h\r\nOrigin: "+name+"\r\n\r\n")))
		}
		runAsText(t, g.settings, "", "connections", "list")
		status, page := g.get(t, "/api/status", "")
		if status != http.StatusOK || !json.Valid([]byte(page)) {
			t.Errorf("the page's data: %d, %q", status, page)
		}
		g.Stop()
		wantText(t, "the log", g.Output())
	})
}

func TestNamesStayTextAroundTheSacredServer(t *testing.T) {
	t.Parallel()
	inBothLogFormats(t, func(t *testing.T, log peers.Settings) {
		s := startSacred(t, "pw", log.With(peers.Settings{"SACRED_REALM": unseen}))
		alice := s.session(t)
		for _, name := range []string{hostile, sly, bare, unseen} {
			created := s.createAccount(t, name, "pw")
			uploaded := alice.Upload(t.Context(), sacred.Credential{Selector: name, Payload: sacred.FilePayload([]byte("key"))})
			if (created == nil) != (name == unseen) || (uploaded == nil) != (name == unseen) {
				t.Errorf("%+q as a name: %v, and %v", name, created, uploaded)
			}
			client, err := sacred.Dial(t.Context(), s.address, clientTLS)
			must(t, err)
			if client.Login(t.Context(), name, "wrong", "") == nil {
				t.Error("a wrong password was taken")
			}
			if client.LoginOTP(t.Context(), name, otp.Passphrase("a wrong pass phrase")) == nil {
				t.Error("a wrong one-time password was taken")
			}
			client.Close()
			_, _ = io.Copy(io.Discard, wire.Dial(t, s.address).Send([]byte(name+"\r\n")))
		}
		if log["LOG_FORMAT"] == "json" {
			runAsText(t, s.settings, "", "sacred", "info")
			runAsText(t, s.settings, "pw\n", "sacred", "list", "-u", "alice")
			runAsText(t, s.settings, "", "sacred", "accounts", "list")
		}
		s.Stop()
		wantText(t, "the log", s.Output())
	})
}

func TestAServersWordsStayTextOnTheTerminal(t *testing.T) {
	t.Parallel()
	const name = hostile + sly
	probe := func(url string) {
		runAsText(t, nil, "pw\n", "probe", url, "--allow-plaintext", "-u", "alice", "--timeout", "1m")
	}
	probe(wire.Misbehave(t, wire.SASL, wire.Encode(saslframe.Mechanisms{Names: []string{symbol(name)}})))
	open := amqp.Open{ContainerID: name, OfferedCapabilities: []string{symbol(name)}, Properties: amqp.Map(amqp.Symbol("product"), amqp.Text(name))}
	probe(wire.Misbehave(t, brokerGreeting(wire.Frame(open.Encode())), closeWith(name)))

	stranger := devca.New(name).Issue(devca.Request{Subject: pkix.Name{CommonName: name}, Hosts: []string{"x\nFORGED\x1b[31m\x7f"}})
	untrusted := peers.Serve(t, func(_ context.Context, conn net.Conn) {
		_ = tls.Server(conn, &tls.Config{Certificates: []tls.Certificate{stranger.TLS()}}).Handshake() // the client refuses it
	})
	_, port, _ := strings.Cut(untrusted, ":")
	probe("amqps://localhost:" + port)
	runAsText(t, nil, "", "connections", "list", "--admin", "https://localhost:"+port)

	greeting := "Content-Type: application/beep+xml\r\n\r\n<greeting><profile uri='http://iana.org/beep/TLS'/></greeting>"
	proceed := "Content-Type: application/beep+xml\r\n\r\n<profile uri='http://iana.org/beep/TLS'><![CDATA[<proceed/>]]></profile>"
	impostor := peers.Serve(t, func(_ context.Context, conn net.Conn) {
		client := newLeg(conn, conn)
		fmt.Fprintf(client, "RPY 0 0 . 0 %d\r\n%sEND\r\n", len(greeting), greeting)
		for message, err := []byte(nil), error(nil); err == nil && !bytes.HasPrefix(message, []byte("MSG")); {
			message, err = readMessage(client.in)
		}
		fmt.Fprintf(client, "RPY 0 1 . %d %d\r\n%sEND\r\n", len(greeting), len(proceed), proceed)
		_ = tls.Server(client, &tls.Config{Certificates: []tls.Certificate{stranger.TLS()}}).Handshake()
	})
	runAsText(t, nil, "", "sacred", "info", "--server", strings.Replace(impostor, "127.0.0.1", "localhost", 1))

	refusal := "Content-Type: application/beep+xml\r\n\r\n<error code='421'>x\nFORGED\x7f" + bare + sly + "</error>"
	full := wire.Misbehave(t, fmt.Appendf(nil, "ERR 0 0 . 0 %d\r\n%sEND\r\n", len(refusal), refusal))
	runAsText(t, nil, "", "sacred", "info", "--server", peers.HostPort(t, full))

	admin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { http.Error(w, bare+name, http.StatusForbidden) }))
	defer admin.Close()
	runAsText(t, nil, "", "connections", "list", "--admin", admin.URL)
}
