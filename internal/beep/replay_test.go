package beep

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/emersion/go-sasl"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// An event is a frame of a transcript, or else its TLS handshake.
type event struct {
	frame
	listener  bool // who sends it
	handshake bool
}

// A replay holds a transcript and what a session needs to take either part in it.
type replay struct {
	listener, initiator Config
	// drive is the initiator's program, and refusal the code that it should end with.
	drive   func(*program) error
	refusal int
	// differs maps the gist of a recorded message to that of ours, where we take another legal way.
	differs map[string]string
	// firstChannel is the initiator's first channel number, if not 1.
	firstChannel uint32
}

type program struct {
	*Session
	ctx context.Context
}

func (r replay) run(t *testing.T, d Dialect, events []event) {
	r.listener.Dialect, r.initiator.Dialect = d, d
	t.Run("as listener", func(t *testing.T) {
		near, far := loopback(t)
		if r.refusal == CodeUnavailable {
			refused := background(func() error { return Refuse(far, d, "") })
			defer func() { near.Close(); check(t, <-refused) }()
		} else {
			begin(t, far, r.listener, false)
		}
		r.play(newScript(t, d, near), events, false)
	})
	if r.drive == nil {
		return
	}
	t.Run("as initiator", func(t *testing.T) {
		near, far := loopback(t)
		var s *Session
		driven := background(func() (err error) {
			if s, err = Initiate(t.Context(), near, r.initiator); err != nil {
				return err
			}
			p := &program{s, t.Context()}
			p.numberFrom(max(r.firstChannel, 1))
			return r.drive(p)
		})
		if r.refusal == CodeUnavailable {
			events = events[:1] // the initiator need not get as far as its greeting
		}
		r.play(newScript(t, d, far), events, true)
		if r.refusal != 0 {
			far.Close() // the examples end before the channel of a failed login is closed
			wantCode(t, <-driven, r.refusal)
		} else {
			check(t, <-driven)
		}
		if s != nil {
			s.Close()
			<-s.Done()
		}
	})
}

func (p *program) numberFrom(number uint32) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.nextChannel = number
}

// play sends one side's recorded payloads unchanged, and compares what comes back with the other side's.
func (r replay) play(p *script, events []event, listener bool) {
	var want, got frame              // a message in the making: as recorded, and from the session
	lastMsgno := map[uint32]uint32{} // of the session's messages, which our replies must carry
	for _, e := range events {
		switch {
		case e.handshake && listener:
			p = newScript(p.t, p.wire.name, tls.Server(p.conn, serverTLS))
			clear(lastMsgno)
		case e.handshake:
			p = newScript(p.t, p.wire.name, tls.Client(p.conn, clientTLS))
		case e.kind == kindSEQ && e.listener == listener:
			p.raw(string(appendSEQ(nil, e.channel, min(e.seqno, p.received[e.channel]), e.size)))
		case e.kind == kindSEQ:
		case e.listener == listener:
			if msgno, asked := lastMsgno[e.channel]; asked && e.kind != kindMSG {
				e.msgno = msgno
			}
			p.write(e.frame)
		default:
			want.header, want.payload = e.header, want.payload+e.payload
			for got.kind == "" || got.more && (!e.more || len(got.payload) < len(want.payload)) {
				f := p.read()
				got.header, got.payload = f.header, got.payload+f.payload
			}
			if e.more {
				continue
			}
			if got.kind == kindMSG {
				lastMsgno[p.wire.exchangeID(got.channel, 0).channel] = got.msgno
			}
			r.compare(p, got, want)
			want, got = frame{}, frame{}
		}
	}
}

func (r replay) compare(p *script, got, want frame) {
	wanted := p.gist(want)
	instead, differs := r.differs[wanted]
	if differs {
		wanted = instead
	}
	sameChannel := got.channel == want.channel || p.wire.serials && want.kind != kindMSG
	sameExchange := got.kind == kindMSG || got.msgno == want.msgno
	if p.gist(got) != wanted || got.kind != want.kind && !differs || !sameChannel || !sameExchange {
		p.t.Fatalf("got %s %d %d %.200q, want %s %d %d %.200q", got.kind, got.channel, got.msgno, p.gist(got), want.kind, want.channel, want.msgno, wanted)
	}
}

func sharedText(t *testing.T, name string) string {
	b, err := os.ReadFile(peers.SharedFile(t, name))
	check(t, err)
	return string(b)
}

// capture reads a log of both directions, in which x{N} stands for a run, and checks it against the raw streams.
func capture(t *testing.T, name string) (events []event) {
	name = "captures/beep/" + name
	streams := map[bool]string{}
	for line := range strings.Lines(sharedText(t, name+".log")) {
		side, data, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " ")
		if side == "#" {
			if strings.HasPrefix(data, "TLS") {
				events = append(events, event{handshake: true})
			}
			continue
		}
		data = regexp.MustCompile(`x\{\d+\}`).ReplaceAllStringFunc(strings.NewReplacer(`\r`, "\r", `\n`, "\n").Replace(data), func(run string) string {
			n, _ := strconv.Atoi(run[2 : len(run)-1])
			return strings.Repeat("x", n)
		})
		streams[side == "L"] += data
		for r := bufio.NewReader(strings.NewReader(data)); ; {
			if _, err := r.Peek(1); err != nil {
				break
			}
			h, err := beepDialect.readHeader(r)
			var payload []byte
			if err == nil && h.kind != kindSEQ {
				payload, err = readPayload(r, h.size)
			}
			check(t, err)
			events = append(events, event{frame: frame{h, string(payload)}, listener: side == "L"})
		}
	}
	if streams[false] != sharedText(t, name+".i2l") || streams[true] != sharedText(t, name+".l2i") {
		t.Fatal("the log was misread")
	}
	return events
}

// recordedExchange stands in for both sides of DIGEST-MD5, whose nonces cannot be replayed here.
// Package digestmd5 checks the same exchanges against the real mechanism.
type recordedExchange struct{ blobs []string }

func recordedBlobs(events []event) (blobs []string) {
	for _, e := range events {
		if m := regexp.MustCompile(`<blob[^>]*>([^<]+)`).FindStringSubmatch(e.payload); m != nil {
			data, _ := decodeBase64([]byte(m[1]))
			blobs = append(blobs, string(data))
		}
	}
	return blobs
}

func (x recordedExchange) Start() (string, []byte, error) { return "DIGEST-MD5", nil, nil }

func (x recordedExchange) Next(received []byte) ([]byte, error) {
	i := slices.Index(x.blobs, string(received))
	if i < 0 {
		return nil, errors.New("not in the recording")
	}
	return []byte(append(x.blobs, "")[i+1]), nil
}

func (x recordedExchange) server(received []byte) ([]byte, bool, error) {
	if received == nil {
		return []byte(x.blobs[0]), false, nil
	}
	if len(x.blobs) < 3 || string(received) != x.blobs[1] {
		return nil, false, errors.New("wrong password")
	}
	return []byte(x.blobs[2]), true, nil
}

// echoAndLeave is what the captured clients do after logging in.
func (p *program) echoAndLeave(closeTuning bool) error {
	tuning := locked(p.Session, &p.channels)[3]
	ch, err := p.Start(p.ctx, Proposal{URI: echoURI})
	if err != nil {
		return err
	}
	for _, size := range []int{5, 10_000} {
		body := strings.Repeat("x", size)
		if reply, err := ch.Request(p.ctx, text(body)); err != nil || string(reply.Body) != body {
			return errors.Join(errors.New("no echo"), err)
		}
	}
	if err = ch.Close(p.ctx); err == nil && closeTuning {
		err = tuning.Close(p.ctx)
	}
	return errors.Join(err, p.Release(p.ctx))
}

func TestCapturedSessions(t *testing.T) {
	bob := sasl.NewAnonymousClient("bob@example.org")
	for name, setUp := range map[string]func(recordedExchange) replay{
		"java-java-ANONYMOUS": func(recordedExchange) replay {
			return replay{
				differs: map[string]string{"start 1 profile ANONYMOUS": "start 1 profile ANONYMOUS blob bob@example.org"},
				drive:   func(p *program) error { return errors.Join(p.Authenticate(p.ctx, bob), p.echoAndLeave(false)) },
			}
		},
		"vortex-vortex-ANONYMOUS": func(recordedExchange) replay {
			return replay{firstChannel: 3, drive: func(p *program) error { return errors.Join(p.Authenticate(p.ctx, bob), p.echoAndLeave(true)) }}
		},
		"vortex-vortex-DIGEST-MD5-badpw": func(x recordedExchange) replay {
			return replay{
				firstChannel: 3, refusal: CodeAuthFailed,
				differs: map[string]string{"error 535": "error 535"}, // in ERR, not RPY
				drive:   func(p *program) error { return errors.Join(p.Authenticate(p.ctx, x), p.Release(p.ctx)) },
			}
		},
		"vortex-vortex-PLAIN-badpw": func(recordedExchange) replay {
			return replay{
				firstChannel: 3, refusal: CodeAuthFailed,
				differs: map[string]string{"error 535": "error 538"}, // outside TLS, which Authenticate too would refuse
				drive: func(p *program) error {
					_, err := p.Start(p.ctx, Proposal{p.wire.saslURI("PLAIN"), []byte("<blob>AGJvYgBiYWQ=</blob>")})
					return errors.Join(err, p.Release(p.ctx))
				},
			}
		},
		"vortex-vortex-tlsplain-DIGEST-MD5": func(x recordedExchange) replay {
			return replay{firstChannel: 3, drive: func(p *program) error {
				err := p.StartTLS(p.ctx, clientTLS)
				p.numberFrom(3)
				return errors.Join(err, p.Authenticate(p.ctx, x), p.echoAndLeave(true))
			}}
		},
	} {
		t.Run(name, func(t *testing.T) {
			events := capture(t, name)
			x := recordedExchange{recordedBlobs(events)}
			r := setUp(x)
			r.listener = Config{
				TLS:        serverTLS,
				Mechanisms: []Mechanism{anonymous, plain, scriptedMechanism(x.server).as("DIGEST-MD5")},
				Profiles:   serving(func(_ context.Context, req *Request) (Message, error) { return Message{Body: req.Body}, nil }),
			}
			r.run(t, BEEP, events)
		})
	}
}
