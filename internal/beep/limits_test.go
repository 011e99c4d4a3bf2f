package beep

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// sayAtLength sends a message on channel 0, padded to a size, until it is sent or the session ends.
func sayAtLength(p *script, s *Session, k kind, msgno uint32, body string, size int) {
	payload := []byte(crlf + body + strings.Repeat(" ", size-len(crlf+body)))
	for piece := range slices.Chunk(payload, 1024) {
		size -= len(piece)
		if synctest.Wait(); s.Err() == nil {
			p.write(frame{header{kind: k, msgno: msgno, more: size > 0}, string(piece)})
		}
	}
	synctest.Wait()
}

// scriptInMemory is a script that has read a listener's greeting, for a synctest bubble.
func scriptInMemory(t *testing.T, listener Config) (*script, *Session) {
	near, far := net.Pipe()
	s, p := begin(t, far, listener, false), newScript(t, BEEP, near)
	p.expect("greeting")
	return p, s
}

func TestLimitsOnSizes(t *testing.T) {
	// With its empty MIME header, this has n octets.
	sized := func(n int) Message { return text(strings.Repeat("x", n-len(crlf))) }
	answering := func(reply Message) Config {
		return Config{Profiles: serving(func(context.Context, *Request) (Message, error) { return reply, nil })}
	}
	peers.TryLimit(t, "a message", 1<<20, 8<<20, "554", peers.InBubble(func(t *testing.T, n int) error {
		client, _ := joinInMemory(t, Config{}, answering(text("ok")))
		_, err := start(t, client).Request(t.Context(), sized(n))
		return err
	}))
	peers.TryLimit(t, "a reply", 1<<20, 3<<20, ErrLimit.Error(), peers.InBubble(func(t *testing.T, n int) error {
		client, _ := joinInMemory(t, Config{}, answering(sized(n)))
		_, err := start(t, client).Request(t.Context(), text(""))
		return err
	}))
	peers.TryLimit(t, "a greeting", 64<<10, 1<<20, "65536", peers.InBubble(func(t *testing.T, n int) error {
		p, s := scriptInMemory(t, Config{})
		sayAtLength(p, s, kindRPY, 0, "<greeting />", n)
		return s.Err()
	}))
	starts := func(t *testing.T, piggyback string, size int) error {
		p, s := scriptInMemory(t, answering(text("")))
		p.say(kindRPY, 0, 0, "<greeting />")
		body := "<start number='1'><profile uri='" + echoURI + "'>" + piggyback + "</profile></start>"
		sayAtLength(p, s, kindMSG, 1, body, max(size, len(crlf+body)))
		if reply := p.gist(p.read()); reply != "profile ECHO" {
			return errors.New(reply)
		}
		return nil
	}
	peers.TryLimit(t, "a message on channel 0", 64<<10, 1<<20, "554", peers.InBubble(func(t *testing.T, n int) error {
		return starts(t, "", n)
	}))
	peers.TryLimit(t, "a piggyback", 4096, 60_000, "553", peers.InBubble(func(t *testing.T, n int) error {
		return starts(t, strings.Repeat("x", n), 0)
	}))

	const large = 500_000 // eight fit in 4 MiB
	peers.TryLimit(t, "messages not handled", 8, 24, "450", peers.InBubble(func(t *testing.T, n int) error {
		gate := make(chan struct{})
		client, _ := joinInMemory(t, Config{}, Config{Profiles: gated(gate)})
		body := strings.Repeat("x", large)
		for range n - 1 {
			send(t, start(t, client), "wait"+body)
			synctest.Wait()
		}
		_, err := start(t, client).Request(t.Context(), text(body))
		return err
	}))
	peers.TryLimit(t, "replies not read", 8, 100, "451", func(t *testing.T, n int) error {
		p, _ := scriptedInitiator(t, answering(sized(large)))
		var last frame
		for i := range uint32(n) {
			p.open(2*i + 1)
			p.raw(string(appendSEQ(nil, 0, p.received[0], initialWindow)))
			p.say(kindMSG, 2*i+1, 0, "")
			last = p.read()
		}
		if last.kind == kindERR {
			return errors.New(p.gist(last))
		}
		return nil
	})
}

func TestLimitsOfTheParsers(t *testing.T) {
	headers := func(n int) string { return "a: " + strings.Repeat("x", n-len("a: "+crlf+crlf)) + crlf + crlf }
	peers.TryLimit(t, "MIME headers", 4096, 1<<20, "4096", func(_ *testing.T, n int) error {
		_, err := parseMessage([]byte(headers(n)), "")
		return err
	})
	peers.TryLimit(t, "MIME headers in BXXP", 4096, 1<<20, "long", func(t *testing.T, n int) error {
		wire, err := BXXP.wire()
		check(t, err)
		_, err = wire.readHeader(bufio.NewReader(strings.NewReader("REQ . 1 0 0 0" + crlf + headers(n))))
		return err
	})
	peers.TryLimit(t, "depth", 64, 100_000, "deeper", func(_ *testing.T, n int) error {
		_, err := parseXML([]byte(strings.Repeat("<a>", n) + strings.Repeat("</a>", n)))
		return err
	})
	peers.TryLimit(t, "children", 1024, 100_000, "children", func(_ *testing.T, n int) error {
		_, err := parseXML([]byte("<a>" + strings.Repeat("<b/>", n) + "</a>"))
		return err
	})
}

func TestLimitsOnCounts(t *testing.T) {
	for name, c := range map[string]struct {
		loginTimeout      time.Duration
		channels, pending int
	}{"by default": {0, 512, 2048}, "before a login": {time.Hour, 32, 256}} {
		listener := Config{Profiles: serving(stuck), LoginTimeout: c.loginTimeout}
		peers.TryLimit(t, "channels "+name, c.channels, 3*c.channels, "550", peers.InBubble(func(t *testing.T, n int) (err error) {
			client, _ := joinInMemory(t, Config{Limits: Limits{MaxChannels: n}}, listener)
			for range n {
				_, err = client.Start(t.Context(), Proposal{URI: echoURI})
			}
			return err
		}))
		peers.TryLimit(t, "pending messages "+name, c.pending, 20_000, "awaiting a reply", peers.InBubble(func(t *testing.T, n int) error {
			p, s := scriptInMemory(t, listener)
			p.say(kindRPY, 0, 0, "<greeting />")
			p.open(1)
			synctest.Wait()
			for i := range uint32(n) {
				_, _ = io.WriteString(p.conn, p.render(frame{header: header{kind: kindMSG, channel: 1, msgno: i}}))
			}
			synctest.Wait()
			return s.Err()
		}))
	}
	peers.TryLimit(t, "our messages on a channel", 128, 1000, "deadline", peers.InBubble(func(t *testing.T, n int) (err error) {
		client, _ := joinInMemory(t, Config{}, Config{Profiles: serving(stuck)})
		ch := start(t, client)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		for range n {
			_, err = ch.Send(ctx, text(""))
		}
		return err
	}))
	peers.TryLimit(t, "unfinished answers", 64, 10_000, "interleaves", peers.InBubble(func(t *testing.T, n int) error {
		p, s := scriptInMemory(t, Config{})
		p.say(kindRPY, 0, 0, "<greeting />")
		ch := p.accept(s)
		send(t, ch, "a")
		answer := header{kind: kindANS, channel: ch.number, msgno: p.expect("a").msgno, more: true}
		for answer.ansno = range uint32(n) {
			_, _ = io.WriteString(p.conn, p.render(frame{header: answer}))
		}
		synctest.Wait()
		return s.Err()
	}))
	peers.TryLimit(t, "logins", 8, 100, fmt.Sprint(CodeAuthTemporary), func(t *testing.T, n int) error {
		client, _ := join(t, tunable(BEEP))
		check(t, client.StartTLS(t.Context(), clientTLS))
		for range n - 1 {
			_ = client.Authenticate(t.Context(), digestClient("wrong"))
		}
		return client.Authenticate(t.Context(), digestClient("secret"))
	})
}

func TestLimitsOnTime(t *testing.T) {
	peers.TryLimit(t, "for a greeting", 10, 3600, "no greeting", peers.InBubble(func(t *testing.T, n int) error {
		_, s := scriptInMemory(t, Config{})
		time.Sleep(peers.Almost(n))
		return s.Err()
	}))
	peers.TryLimit(t, "idle", 300, 3600, "idle", peers.InBubble(func(t *testing.T, n int) error {
		_, s := joinInMemory(t, Config{IdleTimeout: 24 * time.Hour}, Config{})
		time.Sleep(peers.Almost(n))
		return s.Err()
	}))
}
