package beep

import (
	"context"
	"fmt"
	"strings"
	"testing"
)

// The shapes are those of RFC 3080's sections 2.2.1.1 and 2.2.1.2.
func TestSegmentedReplies(t *testing.T) {
	p, s := scriptedListener(t, BEEP, Config{})
	ch := p.accept(s)
	first, second := send(t, ch, "one-to-many"), send(t, ch, "one-to-one")
	p.expect("one-to-many")
	p.expect("one-to-one")
	p.raw("ANS 1 0 * 0 3 0\r\n\r\naEND\r\nANS 1 0 * 3 1 4294967295\r\n\rEND\r\nANS 1 0 . 4 2 4294967295\r\n\nbEND\r\n" +
		"ANS 1 0 . 6 1 0\r\nAEND\r\nANS 1 0 . 7 3 0\r\n\r\ncEND\r\nNUL 1 0 . 10 0\r\nEND\r\n" +
		"RPY 1 1 * 10 3\r\n\r\ndEND\r\nRPY 1 1 . 13 0\r\nEND\r\n")
	_, err := first.Reply(t.Context())
	wantErr(t, err, ErrProtocol)
	wantReply(t, second, "d")
	if held := locked(s, &s.buffered); held != 0 {
		t.Errorf("%d octets are still held", held)
	}
}

func TestAnswersAreBounded(t *testing.T) {
	p, s := scriptedListener(t, BEEP, Config{Limits: Limits{MaxBuffered: 100 * messageOverhead}})
	ch := p.accept(s)
	empty, unfinished := send(t, ch, "a"), send(t, ch, "b")
	p.expect("a")
	p.expect("b")
	for range 101 {
		p.write(frame{header: header{kind: kindANS, channel: 1}})
	}
	p.write(frame{header: header{kind: kindNUL, channel: 1}})
	for i := range uint32(maxAnswers + 1) {
		p.write(frame{header: header{kind: kindANS, channel: 1, msgno: 1, more: true, ansno: i}})
	}
	wantEnd(t, s, ErrLimit, "interleaves")
	for _, call := range []*Call{empty, unfinished} {
		_, err := call.Reply(t.Context())
		wantErr(t, err, ErrProtocol)
	}
}

func TestBXXPMessagesMayAlternate(t *testing.T) {
	p, _ := scriptedInitiator(t, Config{Dialect: BXXP, Profiles: []Profile{echo}})
	p.open(1)
	p.ours[5], p.ours[6] = 1, 1
	p.raw("REQ * 5 0 1 1\r\nContent-Type: a/b\r\n\r\naEND\r\nREQ . 6 1 1 1\r\n\r\nbEND\r\nREQ . 5 2 1 1\r\n\r\nAEND\r\n")
	p.expect("b")
	if f := p.expect("aA"); string(f.mime) != "Content-Type: a/b\r\n\r\n" || f.size != 2 {
		t.Fatalf("%+v", f)
	}
}

func TestBXXPDiagnostic(t *testing.T) {
	p, s := scriptedListener(t, BXXP, Config{})
	call := send(t, p.accept(s), "ping")
	p.raw(fmt.Sprintf("RSP . %d 0 0 - not now\r\n\r\nEND\r\n", p.read().msgno))
	if _, err := call.Reply(t.Context()); !strings.Contains(err.Error(), "not now") {
		t.Fatal(err)
	}
}

func TestSenderKeepsToTheWindowAndTakesTurns(t *testing.T) {
	eachDialect(t, func(t *testing.T, d Dialect) {
		p, s := scriptedListener(t, d, Config{})
		channels := []*Channel{p.accept(s), p.accept(s)}
		for _, ch := range channels {
			send(t, ch, strings.Repeat("x", 40_000))
			if f := p.read(); f.size != initialWindow || !f.more {
				t.Fatalf("the first frame has %d octets", f.size)
			}
		}
		p.raw("SEQ 1 0 100\r\nSEQ 1 4000 101\r\n")
		if f := p.read(); f.size != 5 {
			t.Fatalf("%d octets in a window with room for 5", f.size)
		}
		s.mu.Lock() // so that both windows open before the writer looks
		for _, ch := range channels {
			check(t, s.takeSEQ(header{channel: ch.number, seqno: ch.sendSeq, size: 1 << 20}))
		}
		s.mu.Unlock()
		for i := range uint32(16) {
			if f := p.read(); f.channel != 1+i%2*2 {
				t.Fatalf("turn %d went to channel %d", i, f.channel)
			}
		}
	})
}

func TestPreemptiveError(t *testing.T) {
	eachDialect(t, func(t *testing.T, d Dialect) {
		t.Run("received", func(t *testing.T) {
			p, s := scriptedListener(t, d, Config{})
			ch := p.accept(s)
			call := send(t, ch, strings.Repeat("x", 10_000))
			p.say(kindERR, 1, p.read().msgno, "<error code='554'/>")
			_, err := call.Reply(t.Context())
			if wantCode(t, err, CodeFailed); p.expect("").size != 0 {
				t.Fatal("the message did not end with an empty frame")
			}
			send(t, ch, "more")
			p.raw("SEQ 1 4096 2\r\n")
			p.say(kindRPY, 1, p.read().msgno, "")
			wantEnd(t, s, ErrProtocol, "not yet sent in full")
		})
		t.Run("sent", func(t *testing.T) {
			p, _ := scriptedInitiator(t, Config{Dialect: d, Profiles: []Profile{echo}, Limits: Limits{MaxMessage: 100}})
			p.open(1)
			part := frame{header{kind: kindMSG, channel: 1, msgno: 1, more: true}, strings.Repeat("x", 101)}
			p.write(part)
			p.expect("error 554")
			p.write(part)
			part.more = false
			p.write(part)
			p.say(kindMSG, 1, 1, "next")
			p.expect("next")
		})
	})
}

func TestUnreadRepliesAreBounded(t *testing.T) {
	p, _ := scriptedInitiator(t, Config{Limits: Limits{MaxBuffered: 100_000}, Profiles: serving(func(context.Context, *Request) (Message, error) {
		return text(strings.Repeat("x", 60_000)), nil
	})})
	p.open(1)
	p.open(3)
	p.say(kindMSG, 1, 0, "")
	p.read()
	p.say(kindMSG, 3, 0, "")
	p.expect("error 451")
}

func TestSEQMayCrossAClose(t *testing.T) {
	p, _ := scriptedInitiator(t, Config{Profiles: []Profile{echo}})
	p.open(1)
	p.say(kindMSG, 0, 2, "<close number='1' code='200' xml:lang='en'>bye</close>")
	p.expect("ok")
	p.raw("SEQ 1 0 4096\r\n")
	p.open(1)
}

func TestSEQCannotCrossACloseInBXXP(t *testing.T) {
	p, s := scriptedInitiator(t, Config{Dialect: BXXP, Profiles: []Profile{echo}})
	p.open(3)
	p.raw("SEQ 1 0 4096\r\n")
	p.conn.Close()
	wantEnd(t, s, ErrProtocol, "does not exist")
}

func TestMessageNumberInUseIsSkipped(t *testing.T) {
	eachDialect(t, func(t *testing.T, d Dialect) {
		p, s := scriptedListener(t, d, Config{})
		ch := p.accept(s)
		send(t, ch, "unanswered")
		used := p.expect("unanswered").msgno
		s.mu.Lock()
		ch.nextMsgno, s.nextSerial = used, used // as after a wrap
		s.mu.Unlock()
		if send(t, ch, "next"); p.expect("next").msgno == used {
			t.Fatalf("number %d is used twice", used)
		}
	})
}
