package beep

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"net"
	"reflect"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func FuzzBEEPFrame(f *testing.F) { fuzzFrame(f, beepDialect) }

func FuzzBXXPFrame(f *testing.F) { fuzzFrame(f, bxxpDialect) }

func seedFrames(f *testing.F, d Dialect) {
	for _, cases := range poorlyFormed[d] {
		for _, frames := range cases {
			f.Add([]byte(strings.ReplaceAll(frames, "\n", crlf)))
		}
	}
}

// fuzzFrame checks that a header which is read is written as one that reads the same.
func fuzzFrame(f *testing.F, wire *dialect) {
	seedFrames(f, wire.name)
	f.Fuzz(func(t *testing.T, data []byte) {
		h, err := wire.readHeader(bufio.NewReader(bytes.NewReader(data)))
		if err != nil {
			if !errors.Is(err, ErrProtocol) && !errors.Is(err, io.EOF) {
				t.Fatal(err)
			}
			return
		}
		written := wire.appendHeader(nil, h)
		if h.kind == kindSEQ {
			written = appendSEQ(nil, h.channel, h.seqno, h.size)
		}
		again, err := wire.readHeader(bufio.NewReader(bytes.NewReader(written)))
		if h.diagnostic = ""; err != nil || !reflect.DeepEqual(again, h) {
			t.Fatalf("%+v became %+v, %v", h, again, err)
		}
	})
}

// FuzzManagement gives a document to every reader of the core profiles' XML, and as a piggyback to the writers.
func FuzzManagement(f *testing.F) {
	for _, seed := range []string{
		"<start number='1' serverName='a'><profile uri='u'><![CDATA[<ready />]]></profile><profile uri='v' encoding='base64'>AA==</profile></start>",
		"<start number='1'><profile uri='u'><identity><authenticator>a</authenticator></identity></profile></start>",
		"<identity><authenticator>a</authenticator><authorization>b</authorization></identity>",
		"<close number='1' code='200' xml:lang='en'>bye</close>", "<error code='550'>a &lt; b</error>", "<blob status='complete'>AA==</blob>",
		"<greeting features='a b'><profile uri='u'/></greeting>", "<response abort='true'/>", "<!DOCTYPE a><a/>", "]]>", "<a/><?xml version='1.0'?>",
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, doc []byte) {
		if e := parseError(doc); e != nil {
			if again := parseError(errorElement(e)); again == nil || *again != *e {
				t.Fatalf("%+v became %+v", e, again)
			}
		}
		for _, wire := range []*dialect{beepDialect, bxxpDialect} {
			_ = (&Session{wire: wire}).takeGreeting(&Call{reply: Message{Body: doc}})
			_, _ = wire.decodeServerStep(saslOTP, doc)
			if el, err := parseXML(doc); err == nil {
				_, _ = decodeClose(el)
				_, _ = wire.decodeStep(saslOTP, el, stepInitial)
				if number, proposals, err := wire.decodeStart(el); err == nil && (number == 0 || number > wire.maxChannel || len(proposals) == 0) {
					t.Fatalf("accepted channel %d with %d profiles", number, len(proposals))
				}
			}
			profile, err := wire.profileElement("u", doc)
			if err != nil {
				continue
			}
			want := doc
			if wire.name == BXXP {
				want = bytes.Trim(doc, xmlSpace)
			}
			// Only the depth limit may refuse what was written, as the profile element adds a level.
			if _, got, err := wire.decodeStarted(profile); !bytes.Equal(got, want) && (err == nil || !strings.Contains(err.Error(), "deeper")) {
				t.Fatalf("%s: piggyback %q became %q, %v", wire.name, doc, got, err)
			}
		}
	})
}

func FuzzMIME(f *testing.F) {
	f.Add([]byte("Content-Type: a/b;\r\n c=d\r\nContent-Transfer-Encoding: base64\r\nX: y\r\n\r\nAA=="))
	f.Add([]byte("\r\nbody"))
	f.Fuzz(func(t *testing.T, entity []byte) {
		m, err := parseMessage(entity, "")
		if err != nil {
			return
		}
		_, written, err := beepDialect.encodeMessage(m)
		if errors.Is(err, ErrLimit) {
			return
		}
		if again, _ := parseMessage(written, ""); err != nil || again.ContentType != m.ContentType ||
			!reflect.DeepEqual(again.Header, m.Header) || !bytes.Equal(again.Body, m.Body) {
			t.Fatalf("%+v became %+v, %v", m, again, err)
		}
	})
}

func FuzzBEEPSession(f *testing.F) { fuzzSession(f, BEEP) }

func FuzzBXXPSession(f *testing.F) { fuzzSession(f, BXXP) }

// fuzzSession gives a stream to a listener with a channel open and a message outstanding. The
// session must stay within its budget, and end when left idle.
func fuzzSession(f *testing.F, d Dialect) {
	seedFrames(f, d)
	f.Fuzz(func(t *testing.T, stream []byte) {
		synctest.Test(t, func(t *testing.T) {
			cfg := tunable(d)
			cfg.Limits = Limits{MaxMessage: 100, MaxBuffered: 1000}
			near, far := net.Pipe()
			s, p := begin(t, far, cfg, false), newScript(t, d, near)
			if p.expect("greeting"); d == BEEP {
				p.say(kindRPY, 0, 0, "<greeting />")
			}
			p.open(1)
			send(t, locked(s, &s.channels)[1], "ping")
			go func() { _, _ = io.Copy(io.Discard, near) }()
			_, _ = near.Write(stream)
			synctest.Wait()
			if held := locked(s, &s.buffered); held < 0 || held > cfg.Limits.MaxBuffered {
				t.Fatalf("%d octets held", held)
			}
			time.Sleep(time.Hour)
			<-s.Done()
		})
	})
}
