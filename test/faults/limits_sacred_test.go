//go:build linux

package faults

import (
	"bytes"
	"database/sql"
	"fmt"
	"io"
	"strings"
	"testing"

	goamqp "github.com/Azure/go-amqp"

	"github.com/amqp-gw/amqp-gw/internal/sacred"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

func TestLimitsOfTheSacredServer(t *testing.T) {
	t.Parallel()
	s := startSacred(t, "pw", nil)
	alice := s.session(t)
	// The client would refuse these names itself.
	takes := func(t *testing.T, request string, n int) bool {
		call, err := alice.Send(t.Context(), fmt.Appendf(nil, request, strings.Repeat("n", n)))
		must(t, err)
		reply, err := call.Wait(t.Context())
		must(t, err)
		if reply.Code != 200 && reply.Code != 553 {
			t.Errorf("code %d for %d bytes", reply.Code, n)
		}
		return reply.Code == 200
	}
	s.tryBoundaries(t, 64<<20, map[string]boundary{
		"an account's name": {255, 1 << 20, func(t *testing.T, n int) bool {
			return takes(t, `<CreateAccountRequest xmlns="urn:sacred-2002-12-19"><UserId>%s</UserId><AuthInfo><DigestMD5AuthInfo>`+
				`<PasswordVerifier>AAAAAAAAAAAAAAAAAAAAAA==</PasswordVerifier><Realm>amqp-gw</Realm></DigestMD5AuthInfo></AuthInfo></CreateAccountRequest>`, n)
		}},
		"a credential's name": {255, 1 << 20, func(t *testing.T, n int) bool {
			return takes(t, `<UploadRequest xmlns="urn:sacred-2002-12-19"><Credential><CredentialSelector>%s</CredentialSelector>`+
				`<LastModified>2000-01-01T00:00:00Z</LastModified><Payload><SacredPKCS15>AA==</SacredPKCS15></Payload></Credential></UploadRequest>`, n)
		}},
	})

	t.Run("bytes before a login", func(t *testing.T) {
		for size, wantDropped := range map[int]bool{250 << 10: false, 16 << 20: true} {
			conn := wire.Dial(t, s.address).Send([]byte("RPY 0 0 . 0 52\r\nContent-Type: application/beep+xml\r\n\r\n<greeting />\r\nEND\r\n"))
			const window = "SEQ 0 0 4096\r\n"
			_, _ = conn.Write(bytes.Repeat([]byte(window), size/len(window)))
			_, _ = io.WriteString(conn, "MSG 0 1 . 52 59\r\nContent-Type: application/beep+xml\r\n\r\n<close code='200' />\nEND\r\n")
			if answer, _ := io.ReadAll(conn); bytes.Contains(answer, []byte("<ok")) == wantDropped {
				t.Errorf("after %d bytes the server said %q", size, answer)
			}
		}
	})

	t.Run("accounts without an invitation", func(t *testing.T) {
		db, err := sql.Open("sqlite", s.settings["SACRED_STORE"])
		must(t, err)
		defer db.Close()
		_, err = db.Exec(`WITH RECURSIVE n(i) AS (SELECT count(*) + 1 FROM sacred_accounts UNION ALL SELECT i + 1 FROM n WHERE i < 99999)
			INSERT INTO sacred_accounts (id, name, realm, verifier, created) SELECT i, i, 'amqp-gw', x'00', 0 FROM n`)
		must(t, err)
		must(t, s.createAccount(t, "last", "pw"))
		if err := s.createAccount(t, "one more", "pw"); sacred.Code(err) != 554 {
			t.Errorf("account 100,001: %v", err)
		}
	})
}

func TestTheLimitOnABrokerCredential(t *testing.T) {
	t.Parallel()
	s := startSacred(t, "pw", nil)
	g := startGateway(t, peers.Settings{
		"UPSTREAM": wire.StartBroker(t).URL, "UPSTREAM_LOGIN": "sacred", "AUTH_CACHE": "0",
		"SACRED": s.settings["SACRED"], "SACRED_CA": s.settings["SACRED_CA"],
	})
	alice := s.session(t)
	g.tryBoundaries(t, 64<<20, map[string]boundary{"size": {64 << 10, 1 << 20, func(t *testing.T, n int) bool {
		const credential = `{"user": "orders", "password": "pw"}`
		must(t, alice.DeleteAll(t.Context()))
		must(t, alice.Upload(t.Context(), sacred.Credential{Selector: "broker", Payload: sacred.FilePayload([]byte(credential + strings.Repeat(" ", n-len(credential))))}))
		return knockPlain(g.address, "alice", "pw", "") == admitted
	}}})
}

func TestTheLimitOnARequestOverAMQP(t *testing.T) {
	t.Parallel()
	s := startSacred(t, "pw", nil)
	g := startGateway(t, peers.Settings{"UPSTREAM": s.settings["SACRED"], "SACRED_CA": s.settings["SACRED_CA"]})
	g.tryBoundaries(t, 32<<20, map[string]boundary{"size": {3<<19 - 1<<10, 6 << 20, func(t *testing.T, n int) bool {
		session := g.amqpSession(t)
		_, err := session.NewReceiver(t.Context(), "replies", nil)
		must(t, err)
		sender, err := session.NewSender(t.Context(), "$sacred", nil)
		must(t, err)
		message := &goamqp.Message{Properties: &goamqp.MessageProperties{ReplyTo: new("replies")}}
		sized(n, func(filler string) []byte {
			message.Value = `<InfoRequest xmlns="urn:sacred-2002-12-19"/>` + strings.Repeat(" ", len(filler))
			encoded, err := message.MarshalBinary()
			must(t, err)
			return encoded
		})
		return sender.Send(t.Context(), message, nil) == nil
	}}})
}
