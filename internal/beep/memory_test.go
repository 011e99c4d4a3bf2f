package beep

import (
	"context"
	"fmt"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/emersion/go-sasl"
)

// liveHeap returns the octets that survive a collection.
func liveHeap() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

// allocatedBy returns the octets that f allocates.
func allocatedBy(f func()) int {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	f()
	runtime.ReadMemStats(&after)
	return int(after.TotalAlloc - before.TotalAlloc)
}

func TestMessageIsFreedWhileItsReplyWaits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, server := joinInMemory(t, Config{}, Config{Profiles: serving(func(context.Context, *Request) (Message, error) {
			return text("ok"), nil
		})})
		body, before := strings.Repeat("x", 1<<20-100), liveHeap()
		for range 16 {
			ch := start(t, client)
			server.mu.Lock()
			check(t, server.takeSEQ(header{channel: ch.number})) // the client shuts its window
			server.mu.Unlock()
			send(t, ch, body)
			synctest.Wait()
		}
		if grown := liveHeap() - before; grown > 4<<20 {
			t.Fatalf("%d octets are held for messages that have been handled", grown)
		}
	})
}

func TestParsersDoNotAmplify(t *testing.T) {
	var prefixed strings.Builder
	for i := range 3000 {
		fmt.Fprintf(&prefixed, " p:a%d=''", i)
	}
	namespaced := []byte("<a xmlns:p='" + strings.Repeat("u", 30_000) + "'" + prefixed.String() + "/>")
	if got := allocatedBy(func() { _, _ = parseXML(namespaced) }); got > 4<<20 {
		t.Errorf("%d octets allocated for %d of attributes in a long namespace", got, len(namespaced))
	}
	spaced := []byte(strings.Repeat("A ", 1<<19))
	if got := allocatedBy(func() { _, _ = decodeBase64(spaced) }); got > 4*len(spaced) {
		t.Errorf("%d octets allocated for %d of spaced base64", got, len(spaced))
	}
}

func TestMIMEHeadersAreCounted(t *testing.T) {
	for count, accepted := range map[int]bool{32: true, 33: false, 1000: false} {
		if _, err := parseMessage([]byte(strings.Repeat("a:\r\n", count)+crlf), ""); accepted != (err == nil) {
			t.Errorf("%d headers: %v", count, err)
		}
	}
}

// Whoever answers a tuning request has proven nothing yet, however large a reply we would take later.
func TestOnlyAProfileMayReplyAtLength(t *testing.T) {
	inBubble(t, func(t *testing.T, d Dialect) {
		long := "<a>" + strings.Repeat("x", maxControlMessage) + "</a>"
		verbose := func(context.Context, *Request) (Message, error) { return text(long), nil }
		wire, err := d.wire()
		check(t, err)
		listener := Config{Dialect: d, Profiles: []Profile{{echoURI, verbose}, {wire.tlsURI(), verbose}, {wire.saslURI(saslOTP), verbose}}}

		client, _ := joinInMemory(t, Config{}, listener)
		ch, err := client.Start(t.Context(), Proposal{echoURI, []byte("<a/>")})
		if check(t, err); string(ch.piggyback) != long {
			t.Fatalf("a piggyback of %d octets", len(ch.piggyback))
		}
		ch, err = client.Start(t.Context(), Proposal{URI: wire.saslURI(saslOTP)})
		check(t, err)
		_, err = ch.Request(t.Context(), text(""))
		wantErr(t, err, ErrLimit)
		_, err = client.Start(t.Context(), Proposal{wire.tlsURI(), []byte("<ready />")})
		wantErr(t, err, ErrLimit)
	})
}

func TestLimitsAreTighterBeforeARequiredLogin(t *testing.T) {
	eachDialect(t, func(t *testing.T, d Dialect) {
		listener := Config{Dialect: d, Profiles: serving(stuck), Mechanisms: []Mechanism{anonymous}, LoginTimeout: time.Hour}
		client, _ := join(t, listener)
		for range 32 {
			start(t, client)
		}
		_, err := client.Start(t.Context(), Proposal{URI: echoURI})
		wantCode(t, err, CodeNotTaken)

		client, _ = join(t, listener)
		check(t, client.Authenticate(t.Context(), sasl.NewAnonymousClient("")))
		for range 100 {
			start(t, client)
		}

		p, s := scriptedInitiator(t, listener)
		p.open(1)
		for i := range uint32(257) {
			p.write(frame{header: header{kind: kindMSG, channel: 1, msgno: i + 1}})
		}
		wantEnd(t, s, ErrLimit, "256 messages")
	})
}
