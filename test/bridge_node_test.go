package test

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/Azure/go-amqp"

	"github.com/amqp-gw/amqp-gw/internal/sacred"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

func (b *bridged) nodeGateway(t *testing.T, settings peers.Settings) *peers.Gateway {
	t.Helper()
	return b.gateway(t, peers.Settings{"UPSTREAM": b.url, "SACRED": "", "UPSTREAM_HEALTH_INTERVAL": "0"}.With(settings))
}

func sacredXML(operation, content string) string {
	return fmt.Sprintf(`<sacred:%sRequest xmlns:sacred="urn:sacred-2002-12-19">%s</sacred:%[1]sRequest>`, operation, content)
}

func uploadXML(content, lastModified string) string {
	return sacredXML("Upload", "<Credential><CredentialSelector>key</CredentialSelector><LastModified>"+lastModified+"</LastModified>"+
		"<Payload><sacred:SacredPKCS15>"+base64.StdEncoding.EncodeToString([]byte(content))+"</sacred:SacredPKCS15></Payload></Credential>")
}

func authInfoXML(user, password string) string {
	return "<sacred:AuthInfo><DigestMD5AuthInfo><PasswordVerifier>" + base64.StdEncoding.EncodeToString(sacred.Verifier(user, "amqp-gw", password)) +
		"</PasswordVerifier><Realm>amqp-gw</Realm></DigestMD5AuthInfo></sacred:AuthInfo>"
}

const longAgo = "2004-06-01T12:00:00Z"

var infoXML, downloadXML = sacredXML("Info", ""), sacredXML("Download", "")

// askSacred wants a reply with the code, and returns its body.
func askSacred(t *testing.T, conn *peers.Conn, xml, code string) string {
	t.Helper()
	reply, err := conn.Request("$sacred", peers.Message{Body: xml, ReplyTo: "replies"})
	if err != nil || reply.Properties["status-code"] != code {
		t.Fatalf("%.60s: got %.300v, %v; want code %s", xml, reply, err, code)
	}
	return reply.Body
}

func wantFailure(t *testing.T, err error, scope, condition string) {
	t.Helper()
	if got := peers.AsFailure(t, err); got.Scope != scope || got.Condition != condition {
		t.Errorf("got %v, want %s on the %s", got, condition, scope)
	}
}

func TestEverySacredOperationOverAMQP(t *testing.T) {
	t.Parallel()
	server := startBridged(t, nil, "go-amqp", "proton", "rhea")
	g := server.nodeGateway(t, nil)
	peers.EachClient(t, func(t *testing.T, client peers.Client) {
		user := client.Name
		conn := client.MustConnect(t, g.Dial(user, "pw"))
		reply, err := conn.Request("$sacred", peers.Message{Body: infoXML, Binary: true, MessageID: "m", CorrelationID: "c"})
		if err != nil || reply.CorrelationID != "c" || !reply.Binary || !strings.Contains(reply.Body, "<Realm>amqp-gw</Realm>") {
			t.Fatalf("to a dynamic node came %+v, %v", reply, err)
		}
		if reply, err = conn.Request("$sacred", peers.Message{Body: "<", MessageID: "m", ReplyTo: "replies"}); err != nil ||
			reply.CorrelationID != "m" || reply.Binary || reply.Properties["status-code"] != "500" {
			t.Fatalf("bad XML got %+v, %v", reply, err)
		}

		large := strings.Repeat("k", sacred.MaxFileBytes)
		askSacred(t, conn, uploadXML("first", longAgo), "200")
		version := regexp.MustCompile(`<LastModified>(.*?)<`).FindStringSubmatch(askSacred(t, conn, downloadXML, "200"))[1]
		askSacred(t, conn, uploadXML(large, version), "200")
		askSacred(t, conn, uploadXML("stale", version), "557")
		if !strings.Contains(askSacred(t, conn, downloadXML, "200"), base64.StdEncoding.EncodeToString([]byte(large))) {
			t.Error("the download is not the upload")
		}
		askSacred(t, conn, sacredXML("Delete", "<All/>"), "200")
		askSacred(t, conn, downloadXML, "550")
		askSacred(t, conn, sacredXML("CreateAccount", "<UserId>"+user+"2</UserId>"+authInfoXML(user+"2", "second")), "200")
		tryPlain(t, g, user+"2", "second", saslframe.OK)

		other := peers.GoAMQP.MustConnect(t, g.Dial(user, "pw"))
		askSacred(t, conn, sacredXML("ModifyAccount", authInfoXML(user, "new")), "200")
		tryPlain(t, g, user, "pw", saslframe.Auth)
		askSacred(t, other, downloadXML, "530")
		wantFailure(t, other.WaitClosed(), "connection", "amqp:unauthorized-access")

		askSacred(t, conn, sacredXML("RemoveAccount", ""), "200")
		if closed := conn.WaitClosed(); !strings.Contains(closed.Description, "the account was removed") {
			t.Errorf("closed with %v", closed)
		}
		tryPlain(t, g, user, "new", saslframe.Auth)
	})
}

func TestSacredRepliesAndCredentialsArePrivate(t *testing.T) {
	t.Parallel()
	server := startBridged(t, nil, "alice", "bob")
	g := server.nodeGateway(t, nil)
	alice := peers.GoAMQP.MustConnect(t, g.Dial("alice", "pw"))
	askSacred(t, alice, uploadXML("alice's", longAgo), "200")
	dynamic, err := alice.Listen("")
	if err := errors.Join(err, alice.Send("$sacred", peers.Message{Body: downloadXML, ReplyTo: "replies"})); err != nil {
		t.Fatal(err)
	}
	var bobs atomic.Int64 // a client that is not installed is skipped
	t.Run("clients", func(t *testing.T) {
		peers.EachClient(t, func(t *testing.T, client peers.Client) {
			bob := client.MustConnect(t, g.Dial("bob", "pw"))
			bobs.Add(1)
			askSacred(t, bob, downloadXML, "550") // from a node of the name at which alice's reply waits
			_, err := bob.Listen(dynamic)
			wantFailure(t, err, "link", "amqp:not-found")
			wantFailure(t, bob.Send("orders", peers.Message{Body: "x"}), "link", "amqp:not-found")
			wantFailure(t, bob.Send("$sacred", peers.Message{Body: infoXML, ReplyTo: dynamic}), "delivery", "amqp:not-found")
			wantFailure(t, bob.Send("$sacred", peers.Message{Body: infoXML}), "delivery", "amqp:invalid-field")
		})
	})
	if reply, err := alice.Receive("replies"); err != nil || !strings.Contains(reply.Body, "DownloadResponse") {
		t.Errorf("alice got %+v, %v", reply, err)
	}
	server.wantSessions(t, 1+bobs.Load())
}

// sacredLinks are a go-amqp client's, with replies from $sacred itself.
func sacredLinks(t *testing.T, g *peers.Gateway, credit int32) (*amqp.Sender, *amqp.Receiver) {
	t.Helper()
	conn, err := amqp.Dial(t.Context(), g.URL, &amqp.ConnOptions{TLSConfig: wire.Trusting(g), SASLType: amqp.SASLTypePlain("alice", "pw")})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	session, err := conn.NewSession(t.Context(), nil)
	if err != nil {
		t.Fatal(err)
	}
	sender, err := session.NewSender(t.Context(), "$sacred", nil)
	receiver, receiverErr := session.NewReceiver(t.Context(), "$sacred", &amqp.ReceiverOptions{TargetAddress: "me", Credit: credit})
	if err := errors.Join(err, receiverErr); err != nil {
		t.Fatal(err)
	}
	return sender, receiver
}

func TestSacredRequestsWaitForCreditAndForTheServer(t *testing.T) {
	t.Parallel()
	const credit = 16
	server := startBridged(t, nil, "alice")
	sender, receiver := sacredLinks(t, server.nodeGateway(t, nil), credit)
	request := func(id int) *amqp.Message {
		return &amqp.Message{Value: infoXML, Properties: &amqp.MessageProperties{MessageID: uint64(id), ReplyTo: new("me")}}
	}
	release := server.holdUp(t)
	var receipts []amqp.SendReceipt
	for id := range credit {
		receipt, err := sender.SendWithReceipt(t.Context(), request(id), nil)
		if err != nil {
			t.Fatal(err)
		}
		receipts = append(receipts, receipt)
	}
	server.awaitHeldUp(t)
	brief, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	if _, err := sender.SendWithReceipt(brief, request(credit), nil); err == nil {
		t.Error("there was credit for one more request")
	}
	if state, err := receipts[0].Wait(brief); err == nil {
		t.Errorf("settled as %v before the server answered", state)
	}
	release()
	for id, receipt := range receipts {
		state, err := receipt.Wait(t.Context())
		reply, replyErr := receiver.Receive(t.Context(), nil)
		if _, accepted := state.(*amqp.StateAccepted); !accepted || replyErr != nil || reply.Properties.CorrelationID != uint64(id) {
			t.Fatalf("request %d: %v, %v; its reply: %v, %v", id, state, err, reply, replyErr)
		}
	}
}

func TestUntakenSacredRepliesAreBounded(t *testing.T) {
	t.Parallel()
	server := startBridged(t, nil, "alice")
	sender, _ := sacredLinks(t, server.nodeGateway(t, nil), -1)
	err := sender.Send(t.Context(), &amqp.Message{Value: uploadXML(strings.Repeat("k", sacred.MaxFileBytes), longAgo)}, nil)
	for sent := 0; err == nil && sent < 20; sent++ {
		err = sender.Send(t.Context(), &amqp.Message{Value: downloadXML}, nil)
	}
	if refused, ok := errors.AsType[*amqp.Error](err); !ok || refused.Condition != amqp.ErrCondResourceLimitExceeded {
		t.Errorf("got %v", err)
	}
}

func TestASacredSessionsEndIsToldAndSeen(t *testing.T) {
	t.Parallel()
	server := startBridged(t, nil, "alice")
	admin := peers.FreeAddress(t)
	g := server.nodeGateway(t, peers.Settings{"ADMIN": admin, "UPSTREAM_HEALTH_INTERVAL": "200ms"})
	awaitAdmin := func(path, want string) {
		peers.Wait(t, path+" to say "+want, func() bool {
			response, err := http.Get("http://" + admin + path)
			if err != nil {
				return false
			}
			defer response.Body.Close()
			body, _ := io.ReadAll(response.Body)
			return strings.Contains(response.Status+string(body), want)
		})
	}
	var conns []*peers.Conn
	for _, client := range peers.Clients {
		conns = append(conns, client.MustConnect(t, g.Dial("alice", "pw")))
	}
	awaitAdmin("/metrics", `amqp_gw_upstream_up{route="default",upstream="`+server.url+`"} 1`)
	server.Kill()
	for _, conn := range conns {
		if closed := conn.WaitClosed(); closed.Condition != "amqp:connection:forced" || !strings.Contains(closed.Description, "SACRED session has ended") {
			t.Errorf("closed with %v", closed)
		}
	}
	g.WaitLog(t, "left", "by", "broker")
	awaitAdmin("/readyz", "503")
	tryPlain(t, g, "alice", "pw", saslframe.SysTemp)

	server.Restart(t)
	awaitAdmin("/readyz", "200")
	conn := peers.GoAMQP.MustConnect(t, g.Dial("alice", "pw"))
	askSacred(t, conn, infoXML, "200")
	g.Stop()
	if closed := conn.WaitClosed(); !strings.Contains(closed.Description, "shutting down") {
		t.Errorf("closed with %v", closed)
	}
	if left := g.WaitLog(t, "left", "by", "gateway"); left["bytes_in"] == "0" || left["bytes_out"] == "0" {
		t.Errorf("logged %v", left)
	}
}

func TestAnIdleSacredSessionIsKeptAlive(t *testing.T) {
	t.Parallel()
	server := startBridged(t, peers.Settings{"SACRED_IDLE_TIMEOUT": "3s"}, "alice")
	kept := peers.GoAMQP.MustConnect(t, server.nodeGateway(t, peers.Settings{"SACRED_KEEPALIVE": "100ms"}).Dial("alice", "pw"))
	neglected := peers.GoAMQP.MustConnect(t, server.nodeGateway(t, peers.Settings{"SACRED_KEEPALIVE": "1h"}).Dial("alice", "pw"))
	wantFailure(t, neglected.WaitClosed(), "connection", "amqp:connection:forced")
	askSacred(t, kept, infoXML, "200")
}

func TestThePolicyHoldsAtTheSacredNode(t *testing.T) {
	t.Parallel()
	server := startBridged(t, nil, "alice", "bob", "carol")
	file := peers.WriteFile(t, "policy.yaml", `rules:
  - {name: keys, users: [alice], send: [$sacred], receive: [replies], max_message_size: 1KiB}
  - {name: nothing, users: [bob], allow: [dynamic]}`)
	g := server.nodeGateway(t, peers.Settings{"POLICY_FILE": file})
	wantFailure(t, peers.GoAMQP.Refusal(t, g.Dial("carol", "pw")), "connection", "amqp:unauthorized-access")
	_, err := peers.GoAMQP.MustConnect(t, g.Dial("bob", "pw")).Request("$sacred", peers.Message{Body: infoXML})
	wantFailure(t, err, "link", "amqp:unauthorized-access")
	g.WaitLog(t, "denied", "user", "bob", "node", "$sacred")

	alice := peers.GoAMQP.MustConnect(t, g.Dial("alice", "pw"))
	_, err = alice.Listen("")
	wantFailure(t, err, "link", "amqp:unauthorized-access")
	large := peers.Message{Body: uploadXML(strings.Repeat("k", 1024), longAgo), ReplyTo: "replies"}
	if _, err = alice.Request("$sacred", large); !strings.Contains(peers.AsFailure(t, err).Description, "exceeds max of 1024") {
		t.Errorf("go-amqp heeds the size that a link announces, but got %v", err)
	}
	_, err = peers.Proton.MustConnect(t, g.Dial("alice", "pw")).Request("$sacred", large)
	wantFailure(t, err, "delivery", "amqp:link:message-size-exceeded")
	askSacred(t, alice, downloadXML, "550")

	rewriteAndReload(t, g, "reloaded", file, "rules: [{name: less, users: [alice, bob], receive: [replies], allow: [dynamic]}]")
	if closed := alice.WaitClosed(); !strings.Contains(closed.Description, `sending to "$sacred"`) {
		t.Errorf("closed with %v", closed)
	}
}

func TestTheSacredNodeIsAuditedLoggedAndPreviewed(t *testing.T) {
	t.Parallel()
	file := peers.WriteFile(t, "policy.yaml", "rules: [{name: replies, receive: [replies], max_message_size: 10}]")
	g := startBridged(t, nil, "alice").nodeGateway(t, peers.Settings{"POLICY_FILE": file, "POLICY_MODE": "audit", "ADMIN": "127.0.0.1:0"})
	alice := peers.GoAMQP.MustConnect(t, g.Dial("alice", "pw"))
	askSacred(t, alice, infoXML, "200")
	askSacred(t, alice, infoXML, "200")
	g.WaitLog(t, "would deny", "kind", "send", "node", "$sacred")
	g.WaitLog(t, "would deny", "kind", "message_size")
	suggested := peers.WriteFile(t, "suggested.yaml", peers.Run(t, nil, g.Output(), "policy", "suggest").Stdout)
	for path, want := range map[string]int{file: 1, suggested: 0} {
		if got := peers.Run(t, nil, "", "policy", "preview", path, "--admin", g.Admin); got.ExitCode != want {
			t.Errorf("the preview of %s gives %+v", path, got)
		}
	}
	alice.Close()
	g.WaitLog(t, "detached", "node", "$sacred", "messages", "2")
	g.WaitLog(t, "detached", "node", "replies", "messages", "2", "rule", "replies")
}

func TestAPasswordChangedOverAMQPLeavesTheCacheAtOnce(t *testing.T) {
	t.Parallel()
	server, broker := startBridged(t, nil, "alice"), wire.StartBroker(t)
	server.putBrokerUser(t, "alice", "orders", "any")
	common := fmt.Sprintf("sacred: %q, sacred_ca: %q, auth_cache: 1h", server.url, server.Settings["SACRED_CA"])
	g := peers.StartGateway(t, peers.Settings{"DRAIN_GRACE": "0", "CONFIG": peers.WriteFile(t, "gw.yaml", fmt.Sprintf(`routes:
  - {name: keys, hostnames: ["*"], upstream: %q, %s}
  - {name: shim, hostnames: [shim], upstream: %q, %[2]s}
  - {name: own, hostnames: [own], upstream: %[3]q, upstream_login: sacred, %[2]s}`, server.url, common, broker.URL))})
	tryBoth := func(user, password string, want saslframe.Code) {
		t.Helper()
		for _, route := range []string{"shim", "own"} {
			wire.DialTLS(t, g).Try(wire.Plain(user, password, route), want)
		}
	}
	tryBoth("alice@amqp-gw", "pw", saslframe.OK)
	conn := peers.GoAMQP.MustConnect(t, g.Dial("alice", "pw"))
	askSacred(t, conn, sacredXML("ModifyAccount", authInfoXML("alice", "new")), "200")
	tryBoth("alice@amqp-gw", "pw", saslframe.Auth)
	tryBoth("alice", "new", saslframe.OK)
	askSacred(t, conn, sacredXML("RemoveAccount", ""), "200")
	tryBoth("alice", "new", saslframe.Auth)
}

func TestAFirstPolicyReachesASacredClientInItsHandshake(t *testing.T) {
	t.Parallel()
	server, file := startBridged(t, nil, "alice"), peers.WriteFile(t, "gw.yaml", "auth_cache: 1s\n")
	g := server.gateway(t, peers.Settings{"CONFIG": file, "UPSTREAM": server.url})
	c := tryPlain(t, g, "alice", "pw", saslframe.OK)
	policy := peers.WriteFile(t, "policy.yaml", "rules: [{name: one, max_connections: 1}]")
	rewriteAndReload(t, g, "reloaded", file, "policy_file: "+policy+"\n")
	c.Send(wire.AMQP, wire.Open("")).ExpectOpen()
	second := tryPlain(t, g, "alice", "pw", saslframe.OK).Send(wire.AMQP, wire.Open(""))
	second.ExpectOpen()
	second.ExpectClose("amqp:resource-limit-exceeded", "limit of 1")
}
