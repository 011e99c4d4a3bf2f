package beep

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestPiggybacks(t *testing.T) {
	inBubble(t, func(t *testing.T, d Dialect) {
		client, _ := joinInMemory(t, Config{}, Config{Dialect: d, Profiles: serving(func(_ context.Context, req *Request) (Message, error) {
			if !req.Piggybacked {
				t.Error("not marked as piggybacked")
			}
			return req.Message, nil
		})})
		longest := "<a>" + strings.Repeat("x", maxPiggyback-7) + "</a>"
		elements := []string{"", "<a xmlns:p='u'><p:b>&lt;é</p:b></a>", "<a><![CDATA[x]]></a>", "<a>\r\n</a>", longest}
		others := []string{"text", " padded ", "\x00\xff", "<?xml version='1.0'?><a/>", "</profile><profile uri='x'>"}
		for i, data := range append(elements, others...) {
			ch, err := client.Start(t.Context(), Proposal{URI: "urn:unknown"}, Proposal{echoURI, []byte(data)})
			if d == BXXP && i >= len(elements) {
				wantErr(t, err, ErrUnsupported)
				continue
			}
			check(t, err)
			if got, err := ch.Piggyback(); err != nil || string(got) != data {
				t.Errorf("sent %.40q, got %.40q, %v", data, got, err)
			}
		}
		_, err := client.Start(t.Context(), Proposal{echoURI, []byte("<a>x" + longest[3:])})
		wantErr(t, err, ErrLimit)
	})
}

func TestServerName(t *testing.T) {
	inBubble(t, func(t *testing.T, d Dialect) {
		listener := Config{Dialect: d, Profiles: []Profile{echo}}
		client, server := joinInMemory(t, Config{ServerName: "a'&b"}, listener)
		start(t, client)
		start(t, client)
		if got := locked(server, &server.serverName); got != "a'&b" {
			t.Fatalf("got %q", got)
		}
	})
}

func TestAbandonedStartIsClosed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		gate := make(chan struct{})
		client, server := joinInMemory(t, Config{}, Config{Profiles: gated(gate)})
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err := client.Start(ctx, Proposal{echoURI, []byte("wait")})
		wantErr(t, err, context.DeadlineExceeded)
		close(gate)
		if synctest.Wait(); len(locked(server, &server.channels)) != 1 {
			t.Fatal("the channel stayed open")
		}
	})
}

func TestCloseAndReleaseWaitForExchanges(t *testing.T) {
	inBubble(t, func(t *testing.T, d Dialect) {
		for _, release := range []bool{true, false} {
			for _, ownMessage := range []bool{true, false} {
				if d == BXXP && !release {
					continue
				}
				gate := make(chan struct{})
				client, server := joinInMemory(t, Config{Profiles: gated(gate)}, Config{Dialect: d, Profiles: gated(gate)})
				ch := start(t, client)
				asker, body := ch, "wait"+strings.Repeat("x", 100_000)
				if !ownMessage {
					asker = locked(server, &server.channels)[1]
				}
				call := send(t, asker, body)
				closed := background(func() error {
					if release {
						return client.Release(t.Context())
					}
					return ch.Close(t.Context())
				})
				if synctest.Wait(); len(closed) > 0 {
					t.Fatalf("closed with an exchange under way: %v", <-closed)
				}
				if ownMessage && len(locked(client, &client.calls)) != 1 {
					t.Fatal("the peer was asked before our message had its reply")
				}
				close(gate)
				wantReply(t, call, body)
				check(t, <-closed)
				if _, err := asker.Send(t.Context(), text("late")); err == nil {
					t.Fatal("a message was sent after the close")
				}
				if synctest.Wait(); (server.Err() != nil) != release {
					t.Fatalf("release %v, and the session's error is %v", release, server.Err())
				}
			}
		}
	})
}

func TestDeclinedCloseAndRelease(t *testing.T) {
	inBubble(t, func(t *testing.T, d Dialect) {
		client, _ := joinInMemory(t, Config{}, Config{Dialect: d, Profiles: []Profile{echo}, AllowClose: stillWorking})
		ch := start(t, client)
		if err := ch.Close(t.Context()); d == BEEP {
			wantCode(t, err, CodeNotTaken)
		} else {
			wantErr(t, err, ErrUnsupported)
		}
		wantCode(t, client.Release(t.Context()), CodeNotTaken)
		wantEcho(t, ch, "still here")
	})
}

func stillWorking(*Channel) error { return &Error{Code: CodeNotTaken, Text: "still working"} }

func TestBothPeersCloseAtOnce(t *testing.T) {
	inBubble(t, func(t *testing.T, d Dialect) {
		for range 50 {
			client, server := joinInMemory(t, Config{}, Config{Dialect: d, Profiles: []Profile{echo}})
			if ch := start(t, client); d == BEEP {
				far := locked(server, &server.channels)[1]
				other := background(func() error { return far.Close(t.Context()) })
				check(t, ch.Close(t.Context()))
				check(t, <-other)
			}
			other := background(func() error { return server.Release(t.Context()) })
			check(t, client.Release(t.Context()))
			check(t, <-other)
		}
	})
}

func TestNoMessageFollowsAClose(t *testing.T) {
	p, s := scriptedListener(t, BEEP, Config{Profiles: []Profile{echo}})
	ch := p.accept(s)
	closed := background(func() error { return ch.Close(t.Context()) })
	request := p.expect("close 1 200")
	_, err := ch.Send(t.Context(), text("late"))
	wantErr(t, err, ErrClosed)
	p.say(kindMSG, 1, 0, "still served")
	p.expect("still served")
	p.say(kindRPY, 0, request.msgno, "<ok/>")
	check(t, <-closed)
}

func TestWhichStartNamesTheServer(t *testing.T) {
	inBubble(t, func(t *testing.T, d Dialect) {
		client, server := joinInMemory(t, Config{}, Config{Dialect: d, Profiles: []Profile{echo}})
		for i, uri := range []string{"urn:unknown", echoURI, echoURI} {
			element := fmt.Sprintf("<start number='%d' serverName='name%d'><profile uri='%s'/></start>", 2*i+1, i, uri)
			if _, err := locked(client, &client.channels)[0].Request(t.Context(), text(element)); (err == nil) != (uri == echoURI) {
				t.Fatalf("%s: %v", element, err)
			}
		}
		if got, want := locked(server, &server.serverName), map[Dialect]string{BEEP: "name1", BXXP: "name0"}[d]; got != want {
			t.Fatalf("got %q, want %q", got, want)
		}
	})
}
