package beep

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func (p *script) readyFrame(version string) string {
	ready := "<ready" + attribute("version", version) + " />"
	profile, err := p.wire.profileElement(p.wire.tlsURI(), []byte(ready))
	check(p.t, err)
	return p.render(p.whole(kindMSG, 0, 2, "<start number='3'>"+string(profile)+"</start>"))
}

// inTLS returns the script that goes on inside TLS, after the listener's new greeting.
func (p *script) inTLS(conn net.Conn, config *tls.Config) *script {
	secure := newScript(p.t, p.wire.name, tls.Client(conn, config))
	secure.expect("greeting")
	if p.wire.initiatorGreets {
		secure.say(kindRPY, 0, 0, "<greeting />")
	}
	return secure
}

func TestCleartextIsNeverTakenForTLS(t *testing.T) {
	eachDialect(t, func(t *testing.T, d Dialect) {
		listener := Config{Dialect: d, TLS: serverTLS, Profiles: serving(func(_ context.Context, req *Request) (Message, error) {
			if req.Session.TLS() != nil {
				t.Error("a message sent in the clear was handled as secure")
			}
			return Message{}, nil
		})}
		t.Run("behind ready", func(t *testing.T) {
			for range 20 {
				p, s := scriptedInitiator(t, listener)
				p.open(1)
				p.raw(p.readyFrame("") + p.render(p.whole(kindMSG, 1, 3, "injected")))
				// The message is either handled in the clear before the reset, or the end of the session.
				for line := ""; !strings.Contains(line, "proceed") && s.Err() == nil; {
					line, _ = p.r.ReadString('\n')
				}
				_ = tls.Client(p.conn, clientTLS).Handshake()
				p.conn.Close()
				<-s.Done()
			}
		})
		t.Run("behind proceed, from the initiator", func(t *testing.T) {
			p, s := scriptedInitiator(t, listener)
			p.open(1)
			p.raw(p.readyFrame(""))
			p.expect("profile TLS proceed")
			p.say(kindMSG, 1, 3, "injected")
			wantEnd(t, s, ErrProtocol, "in the clear")
		})
		t.Run("behind proceed, from the listener", func(t *testing.T) {
			p, s := scriptedListener(t, d, Config{})
			tuned := background(func() error { return s.StartTLS(t.Context(), clientTLS) })
			proceed, err := p.wire.profileElement(p.wire.tlsURI(), []byte("<proceed />"))
			check(t, err)
			reply := p.render(p.whole(kindRPY, 0, p.expect("start 1 profile TLS ready").msgno, string(proceed)))
			p.raw(reply + newScript(t, d, p.conn).render(p.whole(kindRPY, 0, 0, "<greeting />")))
			if _, ok := errors.AsType[tls.RecordHeaderError](<-tuned); !ok || s.TLS() != nil {
				t.Fatalf("the session's error is %v", s.Err())
			}
		})
	})
}

// An eagerConn sends its first write behind a frame, and skips the reply to that frame.
type eagerConn struct {
	net.Conn
	p       *script
	before  string
	replied bool
}

func (c *eagerConn) Write(b []byte) (int, error) {
	_, err := io.WriteString(c.Conn, c.before+string(b))
	c.before = ""
	return len(b), err
}

func (c *eagerConn) Read(b []byte) (int, error) {
	if !c.replied {
		c.replied = true
		c.p.expect("profile TLS proceed")
	}
	return c.p.r.Read(b)
}

func TestHandshakeReadAheadIsNotLost(t *testing.T) {
	eachDialect(t, func(t *testing.T, d Dialect) {
		p, _ := scriptedInitiator(t, tunable(d))
		p.inTLS(&eagerConn{Conn: p.conn, p: p, before: p.readyFrame("")}, clientTLS).open(1)
	})
}

func TestReadyWaitsForPendingReplies(t *testing.T) {
	inBubble(t, func(t *testing.T, d Dialect) {
		gate := make(chan struct{})
		near, far := net.Pipe()
		s := begin(t, far, Config{Dialect: d, TLS: serverTLS, Profiles: gated(gate)}, false)
		p := newScript(t, d, near)
		if p.expect("greeting"); d == BEEP {
			p.say(kindRPY, 0, 0, "<greeting />")
		}
		p.open(1)
		p.say(kindMSG, 1, 5, "wait")
		p.raw(p.readyFrame(""))
		synctest.Wait()
		go func() { _, _ = s.Start(t.Context(), Proposal{URI: echoURI}) }() // which must not be sent
		synctest.Wait()
		close(gate)
		p.expect("wait")
		p.expect("profile TLS proceed")
	})
}

func TestReadyAsAMessage(t *testing.T) {
	eachDialect(t, func(t *testing.T, d Dialect) {
		t.Run("received", func(t *testing.T) {
			p, _ := scriptedInitiator(t, tunable(d))
			p.say(kindMSG, 0, 1, "<start number='1'><profile uri='"+p.wire.tlsURI()+"'/></start>")
			p.expect("profile TLS")
			p.say(kindMSG, 1, 2, "<proceed/>")
			p.expect("error 501")
			p.say(kindMSG, 1, 3, "<ready version='1'/>")
			p.expect("proceed")
			p.raw("SEQ 0 0 4096\r\n") // as beepcore-java may
			p.inTLS(p.conn, clientTLS).open(1)
		})
		t.Run("sent to a peer that ignores piggybacks", func(t *testing.T) {
			p, s := scriptedListener(t, d, Config{})
			tuned := background(func() error { return s.StartTLS(t.Context(), clientTLS) })
			p.say(kindRPY, 0, p.read().msgno, "<profile uri='"+p.wire.tlsURI()+"'/>")
			msgno := p.expect("ready").msgno
			p.raw("SEQ 1 0 4096\r\n")
			p.say(kindRPY, 1, msgno, "<proceed/>")
			newScript(t, d, tls.Server(p.conn, serverTLS)).say(kindRPY, 0, 0, "<greeting/>")
			check(t, <-tuned)
		})
	})
}

func TestReadyVersionIsHeldTo(t *testing.T) {
	p, s := scriptedInitiator(t, tunable(BEEP))
	p.raw(p.readyFrame("1.3"))
	p.expect("profile TLS proceed")
	old := clientTLS.Clone()
	old.MaxVersion = tls.VersionTLS12
	_ = tls.Client(p.conn, old).Handshake()
	wantEnd(t, s, ErrProtocol, "TLS 1.3 or later")
}

func TestStalledHandshake(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		s, p := begin(t, far, tunable(BEEP), false), newScript(t, BEEP, near)
		p.expect("greeting")
		p.say(kindRPY, 0, 0, "<greeting />")
		time.Sleep(time.Minute)
		p.raw(p.readyFrame(""))
		p.expect("profile TLS proceed")
		p.raw("\x16\x03")
		wantEnd(t, s, ErrTimeout, "no greeting within 10s")
	})
}

func TestListenerThatWaitsForOurGreeting(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for d, delay := range map[Dialect]time.Duration{"": greetingGrace, BEEP: 0} {
			near, far := net.Pipe()
			began := time.Now()
			go func() {
				_, _ = bufio.NewReader(far).ReadString('>')
				_, _ = io.WriteString(far, "RPY 0 0 . 0 13\r\n\r\n<greeting/>END\r\n")
			}()
			s, err := Initiate(t.Context(), near, Config{Dialect: d})
			if check(t, err); time.Since(began) != delay {
				t.Errorf("dialect %q: greeted after %v", d, time.Since(began))
			}
			s.Close()
			<-s.Done()
		}
	})
}

// Other implementations accept only this spelling.
func TestReadyIsSpelledExactly(t *testing.T) {
	p, s := scriptedListener(t, BEEP, Config{ServerName: "localhost"})
	tuned := background(func() error { return s.StartTLS(t.Context(), clientTLS) })
	const want = "Content-Type: application/beep+xml\r\n\r\n" +
		"<start number='1' serverName='localhost'><profile uri='http://iana.org/beep/TLS'><![CDATA[<ready />]]></profile></start>"
	if got := p.read().payload; got != want {
		t.Fatalf("got %q", got)
	}
	p.say(kindRPY, 0, 1, "<profile uri='http://iana.org/beep/TLS'>&lt;error code='451'/></profile>")
	wantCode(t, <-tuned, CodeAborted)
	p.expect("close 1 200")
}

func TestMessagesThatCrossReadyAreDropped(t *testing.T) {
	handling, finish := make(chan struct{}), make(chan struct{})
	p, s := scriptedListener(t, BEEP, Config{Profiles: serving(func(_ context.Context, req *Request) (Message, error) {
		close(handling)
		if <-finish; req.Session.TLS() != nil {
			t.Error("a message sent in the clear was handled as secure")
		}
		return req.Message, nil
	})})
	p.accept(s)
	tuned := background(func() error { return s.StartTLS(t.Context(), clientTLS) })
	ready := p.expect("start 3 profile TLS ready")
	p.say(kindMSG, 1, 0, "being handled")
	<-handling
	p.say(kindMSG, 1, 1, "queued")
	p.write(frame{header{kind: kindMSG, channel: 1, msgno: 2, more: true}, "unfinished"})
	p.say(kindRPY, 0, ready.msgno, "<profile uri='http://iana.org/beep/TLS'>&lt;proceed/></profile>")
	peers.Wait(t, "the reset", func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		return len(s.channels) == 0
	})
	close(finish)
	secure := newScript(t, BEEP, tls.Server(p.conn, serverTLS))
	secure.expect("greeting")
	secure.say(kindRPY, 0, 0, "<greeting/>")
	if check(t, <-tuned); locked(s, &s.buffered) != 0 {
		t.Fatalf("%d octets are still held", s.buffered)
	}
}

func TestLoginThatCrossesReady(t *testing.T) {
	p, s := scriptedListener(t, BEEP, offering(anonymous))
	tuned := background(func() error { return s.StartTLS(t.Context(), clientTLS) })
	ready := p.read()
	p.say(kindMSG, 0, 1, "<start number='2'><profile uri='http://iana.org/beep/SASL/ANONYMOUS'>&lt;blob/></profile></start>")
	peers.Wait(t, "the login", func() bool { return s.Mechanism() != "" })
	p.say(kindRPY, 0, ready.msgno, "<profile uri='http://iana.org/beep/TLS'>&lt;proceed/></profile>")
	wantErr(t, <-tuned, ErrProtocol)
}

func TestSecondReadyIsRefused(t *testing.T) {
	inBubble(t, func(t *testing.T, d Dialect) {
		gate := make(chan struct{})
		client, _ := joinInMemory(t, Config{}, Config{Dialect: d, TLS: serverTLS, Profiles: gated(gate)})
		var tuning [2]*Channel
		for i := range tuning {
			var err error
			tuning[i], err = client.Start(t.Context(), Proposal{URI: client.wire.tlsURI()})
			check(t, err)
		}
		send(t, start(t, client), "wait")
		first := send(t, tuning[0], "<ready />")
		synctest.Wait()
		_, err := tuning[1].Request(t.Context(), text("<ready />"))
		wantCode(t, err, CodeBusy)
		close(gate)
		wantReply(t, first, "<proceed />")
	})
}

func TestNothingFollowsReady(t *testing.T) {
	inBubble(t, func(t *testing.T, d Dialect) {
		near, far := net.Pipe()
		s, p := begin(t, near, Config{Dialect: d, Profiles: []Profile{echo}}, true), newScript(t, d, far)
		if p.say(kindRPY, 0, 0, "<greeting />"); d == BEEP {
			p.expect("greeting")
		}
		p.accept(s)
		tuned := background(func() error { return s.StartTLS(t.Context(), clientTLS) })
		ready := p.expect("start 3 profile TLS ready")
		p.say(kindMSG, 1, 1, strings.Repeat("x", 3000)) // which calls for a SEQ and a reply

		check(t, far.SetReadDeadline(time.Now().Add(time.Second)))
		if sent, err := p.r.Peek(1); err == nil {
			t.Fatalf("%q followed the ready element", sent)
		}
		check(t, far.SetReadDeadline(time.Time{}))
		p.say(kindERR, 0, ready.msgno, "<error code='550'/>")
		wantCode(t, <-tuned, CodeNotTaken)
		if first := p.readAny(); first.kind != kindSEQ { // RFC 3081, 3.1.4
			t.Fatalf("%s went before the SEQ", first.kind)
		}
		p.expect(strings.Repeat("x", 3000))
	})
}
