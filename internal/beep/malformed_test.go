package beep

import (
	"context"
	"fmt"
	"strings"
	"testing"
)

// The frames go to a listener whose channels 1 and 3 are unused but for its own messages 0 and 1
// (in BXXP, 1 and 2) on channel 1, and whose handler never returns. The key is part of the diagnostic.
var poorlyFormed = map[Dialect]map[string][]string{
	BEEP: {
		"not a BEEP frame":  {"REQ . 1 0 0 1\n\nEND\n", "msg 1 0 . 0 0\nEND\n", "\n", " MSG 1 0 . 0 0\nEND\n", "GET / HTTP/1.1\n"},
		"control character": {"MSG 1 0 . 0 0\x00", "\x16\x03\x01"},
		"CR without LF":     {"MSG 1 0 . 0 0\rEND\n"},
		"too long":          {"MSG " + strings.Repeat("0", 2000)},
		"poorly-formed frame header": {
			"MSG 1 0 . 0\n", "MSG 1 0 . 0 0 0\n", "MSG 1 0 . 0 0 \n", "MSG 1  0 . 0 0\n", "MSG 1 0 + 0 0\n", "MSG 1 -1 . 0 0\n",
			"MSG +1 0 . 0 0\n", "MSG 1 0x0 . 0 0\n", "MSG 2147483648 0 . 0 0\n", "MSG 1 2147483648 . 0 0\n", "MSG 1 0 . 4294967296 0\n",
			"MSG 1 0 . 0 2147483648\n", "ANS 1 0 . 0 0\n", "ANS 1 0 . 0 0 4294967296\n", "NUL 1 0 * 0 0\n", "NUL 1 0 . 0 2\n\nEND\n",
			"SEQ 1 0\n", "SEQ 1 0 2147483648\n", "SEQ 1 0 0 0\n",
		},
		"does not exist":      {"MSG 5 0 . 0 0\nEND\n", "RPY 2 0 . 0 0\nEND\n", "SEQ 5 0 4096\n"},
		"used again":          {"MSG 1 7 . 0 0\nEND\nMSG 1 7 . 0 0\nEND\n"},
		"awaits no reply":     {"RPY 1 0 . 0 0\nEND\nRPY 1 0 . 0 0\nEND\n", "RPY 1 9 . 0 0\nEND\n", "NUL 3 0 . 0 0\nEND\n", "RPY 0 0 . 14 0\nEND\n"},
		"overtakes":           {"RPY 1 1 . 0 0\nEND\n"},
		"ERR 0 interrupts":    {"RPY 1 0 * 0 0\nEND\nERR 1 0 . 0 0\nEND\n"},
		"NUL 0 interrupts":    {"RPY 1 0 * 0 0\nEND\nNUL 1 0 . 0 0\nEND\n", "ANS 1 0 * 0 0 0\nEND\nNUL 1 0 . 0 0\nEND\n"},
		"RPY 0 interrupts":    {"MSG 1 0 * 0 0\nEND\nRPY 1 0 . 0 0\nEND\n"},
		"MSG 1 interrupts":    {"MSG 1 0 * 0 0\nEND\nMSG 1 1 . 0 0\nEND\n"},
		"from ANS to RPY":     {"ANS 1 0 . 0 0 0\nEND\nRPY 1 0 . 0 0\nEND\n"},
		"before its answers":  {"ANS 1 0 * 0 0 0\nEND\nANS 1 0 . 0 0 1\nEND\nNUL 1 0 . 0 0\nEND\n"},
		"sequence number":     {"MSG 1 0 . 1 0\nEND\n", "MSG 1 0 * 0 2\n\nEND\nMSG 1 0 . 0 0\nEND\n"},
		"no END":              {"MSG 1 0 . 0 1\nxxEND\n", "MSG 1 0 . 0 0\nend\n"},
		"window has room for": {"MSG 1 0 . 0 4097\n", "MSG 1 0 . 0 2147483647\n"},
		"SEQ acknowledges":    {"SEQ 3 1 4096\n", "SEQ 1 2 4096\nSEQ 1 1 4096\n"},
	},
	BXXP: {
		"not a BXXP frame": {"MSG 1 0 . 0 0\nEND\n", "RPY 0 0 . 0 0\nEND\n", "req . 1 0 0 1\n\nEND\n"},
		"too long":         {"REQ . 1 0 0 1\n" + strings.Repeat("A: b\n", 1000)},
		"poorly-formed frame header": {
			"REQ + 1 0 0 1\n", "REQ . 32768 0 0 1\n", "REQ . 0 0 0 1\n", "REQ . 1 4294967296 0 1\n", "REQ . 1 0 -1 1\n", "REQ . 1 0 0\n",
			"REQ . 1 0 0 256\n", "REQ . 1 0 0 1 x\n", "RSP . 1 0 0\n", "RSP . 1 0 0 ?\n", "RSP . 1 0 0 +ok\n", "RSP . 1 0 0 - \xff\n",
			"SEQ 256 0 4096\n", "SEQ 1 x 4096\n", "SEQ 1 0\n",
		},
		"does not exist":      {"REQ . 1 0 0 5\n\nEND\n", "SEQ 5 0 4096\n"},
		"used again":          {"REQ . 7 0 0 1\n\nEND\nREQ . 7 0 0 3\n\nEND\n"},
		"awaits no reply":     {"RSP . 9 0 0 +\n\nEND\n", "RSP . 0 0 0 +\n\nEND\n", "RSP . 1 0 0 +\n\nEND\nRSP . 1 0 0 +\n\nEND\n"},
		"overtakes":           {"RSP . 2 0 0 +\n\nEND\n"},
		"moves from channel":  {"REQ * 7 0 0 1\n\nEND\nREQ . 7 0 0 3\n\nEND\n"},
		"from RPY to ERR":     {"RSP * 1 0 0 +\n\nEND\nRSP . 1 0 0 -\n\nEND\n"},
		"sequence number":     {"REQ . 1 1 0 1\n\nEND\n", "RSP . 1 1 0 +\n\nEND\n"},
		"no END":              {"REQ . 1 0 1 1\n\nxxEND\n"},
		"window has room for": {"REQ . 1 0 4097 1\n\n"},
		"SEQ acknowledges":    {"SEQ 3 1 4096\n"},
	},
}

func stuck(ctx context.Context, _ *Request) (Message, error) {
	<-ctx.Done()
	return Message{}, nil
}

func TestPoorlyFormedFramesEndTheSessionSilently(t *testing.T) {
	eachDialect(t, func(t *testing.T, d Dialect) {
		for diagnostic, cases := range poorlyFormed[d] {
			for _, frames := range cases {
				t.Run(fmt.Sprintf("%.50q", frames), func(t *testing.T) {
					p, s := scriptedInitiator(t, Config{Dialect: d, Profiles: serving(stuck)})
					p.open(1)
					p.open(3)
					for range 2 {
						send(t, locked(s, &s.channels)[1], "ping")
						p.expect("ping")
					}
					p.raw(strings.ReplaceAll(frames, "\n", crlf))
					wantEnd(t, s, ErrProtocol, diagnostic)
					p.expectEnd()
				})
			}
		}
	})
}

func TestPoorlyFormedGreetings(t *testing.T) {
	for diagnostic, f := range map[string]frame{
		"before the greeting":      {header{kind: kindMSG, msgno: 1}, "\r\n<close code='200'/>"},
		"awaits no reply":          {header{kind: kindRPY, msgno: 1}, "\r\n<greeting/>"},
		"no one-to-many":           {header{kind: kindANS}, "\r\n<greeting/>"},
		"expected a greeting":      {header{kind: kindRPY}, "\r\n<ok/>"},
		"poorly-formed XML":        {header{kind: kindRPY}, "\r\n<greeting>"},
		"only empty profile":       {header{kind: kindRPY}, "\r\n<greeting><profile uri='a'>x</profile></greeting>"},
		"no empty line":            {header{kind: kindRPY}, "<greeting/>"},
		"without an error element": {header{kind: kindERR}, "\r\ngo away"},
	} {
		near, far := loopback(t)
		s := begin(t, far, Config{}, false)
		newScript(t, BEEP, near).write(f)
		wantEnd(t, s, ErrProtocol, diagnostic)
	}
}

func TestPoorlyFormedManagementMessagesAreRefused(t *testing.T) {
	profile := func(attrs, content string) string {
		return "<start number='3'><profile uri='" + echoURI + "'" + attrs + ">" + content + "</profile></start>"
	}
	numbered := func(number string) string { return strings.Replace(profile("", ""), "'3'", "'"+number+"'", 1) }
	both := map[string]int{
		"<start": 500, "text": 500, "<a/><b/>": 500, "<start number='3' number='5'/>": 500,
		"<!DOCTYPE start [<!ENTITY a 'b'>]>" + profile("", ""): 500, profile("", "&a;"): 500,
		profile("", strings.Repeat("<a>", maxXMLDepth)+strings.Repeat("</a>", maxXMLDepth)): 500,
		"<start number='3'>" + strings.Repeat("<a/>", maxXMLChildren+1) + "</start>":        500,
		"<greeting/>": 501, "<start number='3'/>": 501, "<start number='3'><profile/></start>": 501,
		numbered("0"): 501, numbered("2"): 501, numbered("-1"): 501, numbered(""): 501, numbered("2147483649"): 501,
		numbered("1"): 550, "<start number='3'><profile uri='urn:unknown'/></start>": 550,
		profile("", strings.Repeat(" ", maxControlMessage)): 554,
	}
	only := map[Dialect]map[string]int{
		BEEP: {
			"": 500, profile("", "<ready/>"): 501, profile(" encoding='hex'", "00"): 501, profile(" encoding='base64'", "!"): 501,
			profile("", strings.Repeat("x", maxPiggyback+1)): 553,
			"<close number='1'/>":                            501, "<close number='1' code='20'/>": 501, "<close number='' code='200'/>": 501, "<close number='9' code='200'/>": 550,
		},
		BXXP: {numbered("257"): 501, profile("", "<![CDATA[<ready/>]]>"): 501, "<close number='1' code='200'/>": 501},
	}
	eachDialect(t, func(t *testing.T, d Dialect) {
		p, _ := scriptedInitiator(t, Config{Dialect: d, Profiles: []Profile{echo}})
		p.open(1)
		for _, cases := range []map[string]int{both, only[d]} {
			for body, code := range cases {
				t.Logf("%.100q", body)
				f := p.whole(kindMSG, 0, 1, body)
				for rest := f.payload; rest != ""; {
					n := min(len(rest), 1000)
					f.payload, rest = rest[:n], rest[n:]
					f.more = rest != ""
					p.write(f)
				}
				p.expect(fmt.Sprint("error ", code))
				p.raw(string(appendSEQ(nil, 0, p.received[0], initialWindow)))
			}
		}
		p.open(3)
	})
}

func TestPiggybackForms(t *testing.T) {
	p, _ := scriptedInitiator(t, Config{Profiles: []Profile{echo}})
	for i, form := range []string{
		"><![CDATA[<a>b</a>]]>", ">\r\n  <![CDATA[<a>]]><![CDATA[b</a>]]>\r\n", " encoding='none'>&lt;a&gt;&#98;&lt;/a>",
		" encoding='base64'>\r\n PGE+Yj\r\n wvYT4=\r\n", "><!-- c --><?pi ?>&lt;a>b&lt;/a>",
	} {
		p.say(kindMSG, 0, 1, fmt.Sprintf("<?xml version='1.0'?><start number='%d'><profile uri='%s'%s</profile></start>", 2*i+1, echoURI, form))
		p.expect("profile ECHO a b")
	}
}

func TestPoorlyFormedMIME(t *testing.T) {
	p, s := scriptedInitiator(t, Config{Profiles: []Profile{echo}})
	p.open(1)
	for _, payload := range []string{
		"no headers", "no colon\r\n\r\n", "A b: c\r\n\r\n", "Content-Type: a/b\r\ncontent-type: c/d\r\n\r\n",
		"Content-Transfer-Encoding: rot13\r\n\r\n", "Content-Transfer-Encoding: base64\r\n\r\n!",
	} {
		p.write(frame{header{kind: kindMSG, channel: 1}, payload})
		p.expect("error 500")
	}
	p.write(frame{header{kind: kindMSG, channel: 1}, "content-transfer-encoding:\r\n\tQuoted-Printable\r\n\r\na=3Db"})
	p.expect("a=b")

	// A poorly-formed reply closes its channel (section 2.2.2.1).
	call := send(t, locked(s, &s.channels)[1], "ping")
	p.write(frame{header{kind: kindRPY, channel: 1, msgno: p.expect("ping").msgno}, "no headers"})
	_, err := call.Reply(t.Context())
	wantErr(t, err, ErrProtocol)
	p.expect("close 1 500")
}

func TestPoorlyFormedManagementRepliesEndTheSession(t *testing.T) {
	for _, c := range []struct {
		act   func(*program) error
		reply string
	}{
		{propose("", "A"), "<ok/>"}, {propose("", "A"), "<profile uri='B'/>"}, {propose("", "A"), "<profile"},
		{release, "<profile uri='B'/>"}, {secure, "<profile uri='http://iana.org/beep/TLS'>&lt;ok/></profile>"},
	} {
		p, s := scriptedListener(t, BEEP, Config{})
		acted := background(func() error { return c.act(&program{s, t.Context()}) })
		p.say(kindRPY, 0, p.read().msgno, c.reply)
		wantErr(t, <-acted, ErrProtocol)
		wantEnd(t, s, ErrProtocol, "")
	}
}

func TestTooManyPendingMessages(t *testing.T) {
	eachDialect(t, func(t *testing.T, d Dialect) {
		p, s := scriptedInitiator(t, Config{Dialect: d, Profiles: serving(stuck), Limits: Limits{MaxPending: 10}})
		p.open(1)
		for i := range uint32(11) {
			p.write(frame{header: header{kind: kindMSG, channel: 1, msgno: i + 1}})
		}
		wantEnd(t, s, ErrLimit, "10 messages")
	})
}

func TestPoorlyFormedSASLMessagesAreRefused(t *testing.T) {
	cases := map[Dialect][]string{
		BEEP: {"<blob status='complete'/>", "<blob status='x'/>", "<blob>!</blob>", "<blob><a/></blob>", "<identity/>"},
		BXXP: {
			"<complete/>", "<response>a</response>", "<identity/>", "<identity><authorization/></identity>", "<blob/>",
			"<identity><authenticator>a</authenticator><authorization>b</authorization></identity>",
		},
	}
	eachDialect(t, func(t *testing.T, d Dialect) {
		client, server := join(t, Config{Dialect: d, Mechanisms: []Mechanism{anonymous}})
		ch, err := client.Start(t.Context(), Proposal{URI: altSASLPrefix + "ANONYMOUS"})
		check(t, err)
		for _, body := range cases[d] {
			_, err := ch.Request(t.Context(), text(body))
			wantCode(t, err, CodeParameterSyntax)
		}
		wantIdentity(t, server, "", "")
	})
}

func TestEveryFormOfARefusedLogin(t *testing.T) {
	for body, k := range map[string]kind{"<error code='535'/>": kindERR, "<error code='535' />": kindRPY, "<blob status='abort'/>": kindRPY} {
		p, s := scriptedListener(t, BEEP, Config{})
		refused := background(func() error { return blockmaster(&program{s, t.Context()}) })
		p.say(kindRPY, 0, p.read().msgno, "<profile uri='http://iana.org/beep/SASL/OTP'/>")
		p.say(k, 1, p.read().msgno, body)
		p.say(kindRPY, 0, p.expect("close 1 200").msgno, "<ok/>")
		wantCode(t, <-refused, CodeAuthFailed)
	}
}
