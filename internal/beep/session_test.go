package beep

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/textproto"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// inBubble runs a test on both dialects with a fake clock, where synctest.Wait tells that nothing more will happen.
func inBubble(t *testing.T, test func(*testing.T, Dialect)) {
	eachDialect(t, func(t *testing.T, d Dialect) {
		synctest.Test(t, func(t *testing.T) { test(t, d) })
	})
}

func TestServeAndRelease(t *testing.T) {
	eachDialect(t, func(t *testing.T, d Dialect) {
		near, far := loopback(t)
		served := background(func() error { return Serve(t.Context(), far, Config{Dialect: d, Profiles: []Profile{echo}}) })
		client, err := Initiate(t.Context(), near, Config{})
		check(t, err)
		if client.Dialect() != d || !client.Greeting().Offers(echoURI) || client.Err() != nil {
			t.Fatalf("dialect %q, greeting %+v, error %v", client.Dialect(), client.Greeting(), client.Err())
		}
		ch := start(t, client)
		for _, size := range []int{0, 1, 4093, 4094, 4095, 4096, 4097, 70_000, 1<<20 - 100} {
			wantEcho(t, ch, strings.Repeat("END\r\n", size/5+1)[:size])
		}
		check(t, client.Release(t.Context()))
		check(t, <-served)
		wantEnd(t, client, ErrReleased, "")
		_, err = ch.Request(t.Context(), text("late"))
		wantErr(t, err, ErrReleased)
	})
}

func TestServeEnds(t *testing.T) {
	inBubble(t, func(t *testing.T, d Dialect) {
		for _, want := range []error{io.EOF, context.Canceled} {
			near, far := net.Pipe()
			ctx, cancel := context.WithCancel(t.Context())
			served := background(func() error { return Serve(ctx, far, Config{Dialect: d, Profiles: gated(nil)}) })
			client, err := Initiate(t.Context(), near, Config{})
			check(t, err)
			call := send(t, start(t, client), "wait")
			if synctest.Wait(); errors.Is(want, io.EOF) {
				client.Close()
			} else {
				cancel()
			}
			wantErr(t, <-served, want)
			if _, err := call.Reply(t.Context()); err == nil {
				t.Fatal("a reply came from an ended session")
			}
			cancel()
		}
	})
}

func TestUnknownDialect(t *testing.T) {
	_, far := net.Pipe()
	if err := Serve(t.Context(), far, Config{Dialect: "apex"}); err == nil || !strings.Contains(err.Error(), `"bxxp"`) {
		t.Fatal(err)
	}
}

func TestRefuse(t *testing.T) {
	eachDialect(t, func(t *testing.T, d Dialect) {
		near, far := loopback(t)
		refused := background(func() error { return Refuse(far, d, "too <many> sessions") })
		_, err := Initiate(t.Context(), near, Config{})
		if wantCode(t, err, CodeUnavailable); !strings.Contains(err.Error(), "too <many> sessions") {
			t.Fatal(err)
		}
		check(t, <-refused)
	})
}

func TestGreetingAttributes(t *testing.T) {
	p, client := scriptInMemory(t, Config{})
	p.say(kindRPY, 0, 0, "<greeting features='x-a x-b' localize='de en-US'><profile uri='http://iana.org/beep/TLS' /></greeting>")
	p.accept(client)
	want := Greeting{Profiles: []string{"http://iana.org/beep/TLS"}, TLS: true}
	if got := client.Greeting(); !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v", got)
	}
}

func TestMIMEHeaders(t *testing.T) {
	inBubble(t, func(t *testing.T, d Dialect) {
		client, _ := joinInMemory(t, Config{}, Config{Dialect: d, Profiles: []Profile{echo}})
		ch := start(t, client)
		sent := Message{"image/png", textproto.MIMEHeader{"Content-Id": {"<a@b>"}}, []byte(strings.Repeat("\x00\r\n\r\n", 2000))}
		got, err := ch.Request(t.Context(), sent)
		if check(t, err); !reflect.DeepEqual(got, sent) {
			t.Fatalf("got %q %v", got.ContentType, got.Header)
		}
		got, err = ch.Request(t.Context(), Message{Header: textproto.MIMEHeader{"Content-Transfer-Encoding": {"base64"}}, Body: []byte("aG\r\nk=")})
		if check(t, err); string(got.Body) != "hi" || got.ContentType != client.wire.defaultType {
			t.Fatalf("got %+v", got)
		}
		if _, err := ch.Send(t.Context(), Message{ContentType: "a\r\nB: c"}); err == nil {
			t.Fatal("a header with a line break was sent")
		}
	})
}

func TestNegativeReplies(t *testing.T) {
	inBubble(t, func(t *testing.T, d Dialect) {
		chosen := &Error{Code: 557, Text: "stale <&> é", Lang: "en"}
		client, _ := joinInMemory(t, Config{}, Config{Dialect: d, Profiles: serving(func(_ context.Context, req *Request) (Message, error) {
			if string(req.Body) == "<chosen/>" {
				return Message{}, fmt.Errorf("secret: %w", chosen)
			}
			return Message{}, errors.New("secret")
		})})
		for body, want := range map[string]Error{"<chosen/>": *chosen, "<other/>": {Code: CodeAborted, Text: "local error in processing"}} {
			ch, err := client.Start(t.Context(), Proposal{echoURI, []byte(body)})
			check(t, err)
			_, piggybacked := ch.Piggyback()
			_, replied := ch.Request(t.Context(), text(body))
			for _, err := range []error{piggybacked, replied} {
				if got, ok := errors.AsType[*Error](err); !ok || *got != want {
					t.Errorf("%s: got %v, want %v", body, err, &want)
				}
			}
		}
	})
}

func TestPipelining(t *testing.T) {
	inBubble(t, func(t *testing.T, d Dialect) {
		handled := 0
		client, _ := joinInMemory(t, Config{}, Config{Dialect: d, Profiles: serving(func(context.Context, *Request) (Message, error) {
			time.Sleep(time.Duration(handled%3) * time.Millisecond)
			handled++
			return text(strconv.Itoa(handled)), nil
		})})
		ch := start(t, client)
		var calls []*Call
		for range 3 * maxPipeline {
			calls = append(calls, send(t, ch, strings.Repeat("x", 1000)))
		}
		for i, call := range calls {
			wantReply(t, call, strconv.Itoa(i+1))
		}
	})
}

func TestBothPeersStartChannelsAndSendAtOnce(t *testing.T) {
	eachDialect(t, func(t *testing.T, d Dialect) {
		near, far := loopback(t)
		client, server := joinOver(t, near, far, Config{Profiles: []Profile{echo}}, Config{Dialect: d, Profiles: []Profile{echo}})
		odd, even := start(t, client), start(t, server)
		if odd.number != 1 || even.number != 2 || even.uri != echoURI {
			t.Fatalf("channels %d and %d", odd.number, even.number)
		}
		// Pipelines in both directions of one channel must not wait for each other's windows.
		ends := []*Channel{odd, even, locked(server, &server.channels)[1], locked(client, &client.channels)[2]}
		body := strings.Repeat("x", 50_000)
		var calls []*Call
		for range 10 {
			for _, ch := range ends {
				calls = append(calls, send(t, ch, body))
			}
		}
		for _, call := range calls {
			wantReply(t, call, body)
		}
		check(t, server.Release(t.Context()))
		wantEnd(t, client, ErrReleased, "")
	})
}

func TestUnexpectedMessageToAClient(t *testing.T) {
	inBubble(t, func(t *testing.T, d Dialect) {
		client, server := joinInMemory(t, Config{}, Config{Dialect: d, Profiles: serving(func(ctx context.Context, req *Request) (Message, error) {
			return req.Channel.Request(ctx, text("and you?"))
		})})
		_, err := start(t, client).Request(t.Context(), text("hello"))
		wantCode(t, err, CodeNotTaken)
		_, err = server.Start(t.Context(), Proposal{URI: echoURI})
		wantCode(t, err, CodeNotTaken)
	})
}

func TestManyChannels(t *testing.T) {
	eachDialect(t, func(t *testing.T, d Dialect) {
		client, _ := join(t, Config{Dialect: d, Profiles: []Profile{echo}, Limits: Limits{MaxChannels: 300}})
		most := map[Dialect]int{BEEP: 300, BXXP: 128}[d]
		var wg sync.WaitGroup
		for i := range most {
			wg.Go(func() {
				ch, err := client.Start(t.Context(), Proposal{URI: echoURI})
				body, reply := strings.Repeat(strconv.Itoa(i), 2000), Message{}
				if err == nil {
					reply, err = ch.Request(t.Context(), text(body))
				}
				if err != nil || string(reply.Body) != body {
					t.Errorf("channel %d: wrong reply, or %v", i, err)
				}
			})
		}
		wg.Wait()
		if _, err := client.Start(t.Context(), Proposal{URI: echoURI}); d == BEEP {
			wantCode(t, err, CodeNotTaken)
		} else {
			wantErr(t, err, ErrUnsupported)
		}
	})
}

func TestStalledChannelBlocksNoOther(t *testing.T) {
	inBubble(t, func(t *testing.T, d Dialect) {
		gate := make(chan struct{})
		client, server := joinInMemory(t, Config{}, Config{Dialect: d, Profiles: gated(gate)})
		stalled, body := start(t, client), "wait"+strings.Repeat("x", 20_000)
		var calls []*Call
		for range 100 {
			calls = append(calls, send(t, stalled, body))
		}
		synctest.Wait()
		if held := locked(server, &server.buffered); held > 3*fullWindow {
			t.Errorf("the window let in %d octets", held)
		}
		wantEcho(t, start(t, client), strings.Repeat("y", 200_000))
		close(gate)
		for _, call := range calls {
			wantReply(t, call, body)
		}
		wantNothingHeld(t, client, server)
	})
}

func wantNothingHeld(t *testing.T, sessions ...*Session) {
	t.Helper()
	synctest.Wait()
	for _, s := range sessions {
		s.mu.Lock()
		if s.buffered != 0 || s.unread != 0 || len(s.calls) != 0 || len(s.requests) != 0 {
			t.Errorf("%d octets buffered, %d unread, %d calls, %d requests", s.buffered, s.unread, len(s.calls), len(s.requests))
		}
		s.mu.Unlock()
	}
}

func TestNumbersWrap(t *testing.T) {
	inBubble(t, func(t *testing.T, d Dialect) {
		client, server := joinInMemory(t, Config{}, Config{Dialect: d, Profiles: []Profile{echo}})
		ch := start(t, client)
		for _, s := range []*Session{client, server} {
			s.mu.Lock()
			c, near := s.channels[1], uint32(math.MaxUint32-5000)
			c.sendSeq, c.sendAck, c.recvSeq, c.recvAck = near, near, near, near
			c.nextMsgno, s.nextSerial, s.nextChannel = s.wire.maxMsgno, s.wire.maxMsgno, s.wire.maxChannel
			s.mu.Unlock()
		}
		for range 3 {
			wantEcho(t, ch, strings.Repeat("x", 100_000))
		}
		got := []uint32{start(t, client).number, start(t, client).number}
		if !slices.Equal(got, []uint32{client.wire.maxChannel, 3}) || locked(client, &ch.sendSeq) > 300_000 {
			t.Fatalf("channels %v, sequence number %d", got, ch.sendSeq)
		}
	})
}

func TestOversizedMessages(t *testing.T) {
	inBubble(t, func(t *testing.T, d Dialect) {
		client, server := joinInMemory(t, Config{Limits: Limits{MaxMessage: 5000}},
			Config{Dialect: d, Profiles: []Profile{echo}, Limits: Limits{MaxMessage: 10_000}})
		ch := start(t, client)
		huge, large, small := send(t, ch, strings.Repeat("x", 8<<20)), send(t, ch, strings.Repeat("x", 9000)), send(t, ch, "small")
		_, err := huge.Reply(t.Context())
		wantCode(t, err, CodeFailed)
		_, err = large.Reply(t.Context())
		wantErr(t, err, ErrLimit)
		wantReply(t, small, "small")
		if sent := locked(client, &ch.sendSeq); sent > 4<<20 {
			t.Errorf("%d octets were sent of a message refused early", sent)
		}
		wantNothingHeld(t, client, server)
	})
}

func TestBufferLimit(t *testing.T) {
	inBubble(t, func(t *testing.T, d Dialect) {
		gate := make(chan struct{})
		client, server := joinInMemory(t, Config{}, Config{Dialect: d, Profiles: gated(gate), Limits: Limits{MaxBuffered: 50_000}})
		body := "wait" + strings.Repeat("x", 30_000)
		first := send(t, start(t, client), body)
		synctest.Wait()
		second := start(t, client)
		_, err := second.Request(t.Context(), text(body))
		wantCode(t, err, CodeBusy)
		close(gate)
		wantReply(t, first, body)
		wantEcho(t, second, body)
		wantNothingHeld(t, client, server)
	})
}

func TestCancelledRequestLeavesTheChannelUsable(t *testing.T) {
	inBubble(t, func(t *testing.T, d Dialect) {
		gate := make(chan struct{})
		client, server := joinInMemory(t, Config{}, Config{Dialect: d, Profiles: gated(gate)})
		ch := start(t, client)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err := ch.Request(ctx, text("wait"))
		wantErr(t, err, context.DeadlineExceeded)
		close(gate)
		wantEcho(t, ch, "next")
		wantNothingHeld(t, client, server)
	})
}

func TestTimeouts(t *testing.T) {
	inBubble(t, func(t *testing.T, d Dialect) {
		for words, cfg := range map[string]Config{
			"idle for 1m0s":        {IdleTimeout: time.Minute},
			"no login within 4m0s": {IdleTimeout: 2 * time.Minute, LoginTimeout: 4 * time.Minute},
		} {
			cfg.Dialect, cfg.Profiles = d, []Profile{echo}
			client, server := joinInMemory(t, Config{}, cfg)
			ch, began := start(t, client), time.Now()
			for range 4 {
				time.Sleep(45 * time.Second)
				wantEcho(t, ch, "busy")
			}
			if wantEnd(t, server, ErrTimeout, words); time.Since(began) != 4*time.Minute {
				t.Errorf("%s after %v", words, time.Since(began))
			}
		}
	})
}

func TestSilentListener(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, _ := net.Pipe()
		_, err := Initiate(t.Context(), near, Config{})
		wantErr(t, err, ErrTimeout)

		near, _ = net.Pipe()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err = Initiate(ctx, near, Config{})
		wantErr(t, err, context.DeadlineExceeded)
	})
}

func TestHandlerPanicEndsOnlyItsSession(t *testing.T) {
	client, server := join(t, Config{Profiles: serving(func(context.Context, *Request) (Message, error) { panic("boom") })})
	_, err := start(t, client).Request(t.Context(), text(""))
	if <-server.Done(); err == nil || !strings.Contains(server.Err().Error(), "boom") {
		t.Fatalf("the client got %v, and the server %v", err, server.Err())
	}
}

func TestOversizedGreeting(t *testing.T) {
	near, far := loopback(t)
	server := begin(t, far, Config{}, false)
	begin(t, near, Config{Profiles: []Profile{{URI: strings.Repeat("x", maxControlMessage)}}}, true)
	wantEnd(t, server, ErrLimit, "65536")
}
