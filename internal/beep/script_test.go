package beep

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// A frame is a header with its payload.
type frame struct {
	header
	payload string
}

// A script is a peer that a test plays frame by frame, against a real session.
type script struct {
	t    *testing.T
	wire *dialect
	conn net.Conn
	r    *bufio.Reader

	// By channel:
	sent, received, limit map[uint32]uint32
	// The channel of each message, for BXXP's replies: ours and the session's.
	ours, theirs map[uint32]uint32
	ahead        []frame // read while waiting for a window
}

func newScript(t *testing.T, d Dialect, conn net.Conn) *script {
	wire, err := d.wire()
	check(t, err)
	check(t, conn.SetDeadline(time.Now().Add(peers.Patience)))
	return &script{
		t: t, wire: wire, conn: conn, r: bufio.NewReader(conn),
		sent: map[uint32]uint32{}, received: map[uint32]uint32{}, limit: map[uint32]uint32{},
		ours: map[uint32]uint32{}, theirs: map[uint32]uint32{},
	}
}

// scriptedInitiator returns a script that has exchanged greetings with a listener.
func scriptedInitiator(t *testing.T, listener Config) (*script, *Session) {
	near, far := loopback(t)
	p, s := newScript(t, listener.Dialect, near), begin(t, far, listener, false)
	p.expect("greeting")
	if p.wire.initiatorGreets {
		p.say(kindRPY, 0, 0, "<greeting />")
	}
	return p, s
}

// scriptedListener returns a script that has exchanged greetings with an initiator.
func scriptedListener(t *testing.T, d Dialect, initiator Config) (*script, *Session) {
	near, far := loopback(t)
	p := newScript(t, d, far)
	p.say(kindRPY, 0, 0, "<greeting />")
	s := begin(t, near, initiator, true)
	s.mu.Lock()
	err := s.await(t.Context(), s.greeted)
	s.mu.Unlock()
	if check(t, err); p.wire.initiatorGreets {
		p.expect("greeting")
	}
	return p, s
}

func (p *script) raw(text string) {
	p.t.Helper()
	_, err := io.WriteString(p.conn, text)
	check(p.t, err)
}

// render numbers a frame and returns its octets.
func (p *script) render(f frame) string {
	if f.kind == kindMSG {
		p.ours[f.msgno] = f.channel
	} else if p.wire.serials {
		f.channel = p.theirs[f.msgno]
	}
	f.seqno, f.size = p.sent[f.channel], uint32(len(f.payload))
	p.sent[f.channel] += f.size
	return string(p.wire.appendHeader(nil, f.header)) + f.payload + trailer
}

// write sends a frame once the session's window admits it.
func (p *script) write(f frame) {
	p.t.Helper()
	for p.sent[f.channel]+uint32(len(f.payload)) > max(p.limit[f.channel], initialWindow) {
		if got := p.readAny(); got.kind != kindSEQ {
			p.ahead = append(p.ahead, got)
		}
	}
	p.raw(p.render(f))
}

// whole returns a message in one frame, without MIME headers.
func (p *script) whole(k kind, channel, msgno uint32, body string) frame {
	if p.wire.name == BEEP {
		body = crlf + body
	}
	return frame{header{kind: k, channel: channel, msgno: msgno}, body}
}

func (p *script) say(k kind, channel, msgno uint32, body string) {
	p.t.Helper()
	p.write(p.whole(k, channel, msgno, body))
}

func (p *script) readAny() frame {
	p.t.Helper()
	h, err := p.wire.readHeader(p.r)
	check(p.t, err)
	switch {
	case h.kind == kindSEQ:
		p.limit[h.channel] = h.seqno + h.size
		return frame{header: h}
	case h.kind == kindMSG:
		p.theirs[h.msgno] = h.channel
	case p.wire.serials:
		h.channel = p.ours[h.msgno]
	}
	payload, err := readPayload(p.r, h.size)
	if check(p.t, err); h.seqno != p.received[h.channel] {
		p.t.Fatalf("sequence number %d on channel %d, want %d", h.seqno, h.channel, p.received[h.channel])
	}
	p.received[h.channel] += h.size
	return frame{h, string(payload)}
}

// read returns the next data frame.
func (p *script) read() frame {
	p.t.Helper()
	if len(p.ahead) > 0 {
		f := p.ahead[0]
		p.ahead = p.ahead[1:]
		return f
	}
	for {
		if f := p.readAny(); f.kind != kindSEQ {
			return f
		}
	}
}

// expect reads a message in one frame, and compares its gist.
func (p *script) expect(want string) frame {
	p.t.Helper()
	f := p.read()
	if got := p.gist(f); got != want || f.more {
		p.t.Fatalf("got %s %.200q, want %.200q", f.kind, got, want)
	}
	return f
}

// expectEnd wants the connection to end without another data frame.
func (p *script) expectEnd() {
	p.t.Helper()
	rest, _ := io.ReadAll(p.r) // a reset is an end too
	if strings.Contains(string(rest), trailer) {
		p.t.Fatalf("the session went on to send %.200q", rest)
	}
}

// open has the script start an echo channel.
func (p *script) open(number uint32) {
	p.t.Helper()
	p.say(kindMSG, 0, 1, fmt.Sprintf("<start number='%d'><profile uri='%s'/></start>", number, echoURI))
	p.expect("profile ECHO")
}

// accept has the session start an echo channel.
func (p *script) accept(s *Session) (ch *Channel) {
	p.t.Helper()
	started := background(func() (err error) {
		ch, err = s.Start(p.t.Context(), Proposal{URI: echoURI})
		return err
	})
	p.say(kindRPY, 0, p.read().msgno, "<profile uri='"+echoURI+"'/>")
	check(p.t, <-started)
	return ch
}

// gist says what a whole message means, leaving out layout and the words of errors.
func (p *script) gist(f frame) string {
	m, err := parseMessage([]byte(string(f.mime)+f.payload), "")
	check(p.t, err)
	return p.gistOfBody(m.Body)
}

func (p *script) gistOfBody(body []byte) string {
	el, err := parseXML(body)
	if err != nil {
		return string(body)
	}
	return p.gistOfElement(el)
}

func (p *script) gistOfElement(el *element) string {
	uri := el.attrs["uri"]
	words := []string{el.name, el.attrs["number"], el.attrs["code"], el.attrs["status"], el.attrs["version"], el.attrs["abort"], uri[strings.LastIndex(uri, "/")+1:]}
	switch el.name {
	case "greeting", "error":
	case "close":
		words[1] = strings.TrimPrefix(words[1], "0")
	case "profile":
		piggyback, err := p.wire.decodePiggyback(el)
		check(p.t, err)
		words = append(words, p.gistOfBody(piggyback))
	case "blob":
		data, err := el.base64Text()
		check(p.t, err)
		words = append(words, string(data))
	default:
		words = append(words, string(el.text))
		for _, child := range el.children {
			words = append(words, p.gistOfElement(child))
		}
	}
	return strings.Join(strings.Fields(strings.Join(words, " ")), " ")
}
