package enforce

import (
	"bytes"
	"encoding/binary"
	"errors"
	"flag"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/policy"
)

func TestMain(m *testing.M) {
	// Defaults, which the command line overrides.
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.checks": "250", "rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
	m.Run()
}

// A respeller writes values and frames again, making each choice that part 1 leaves open.
type respeller struct{ *rapid.T }

func (r respeller) choose(n int) int { return rapid.IntRange(0, n-1).Draw(r.T, "choice") }

func (r respeller) oneOf(values ...[]byte) []byte { return values[r.choose(len(values))] }

// sized writes a size, an optional count and content in either width.
func (r respeller) sized(format byte, count int, content []byte) []byte {
	if format &^= 0x10; len(content) < 255 && r.choose(2) == 0 {
		if count >= 0 {
			content = append([]byte{byte(count)}, content...)
		}
		return append([]byte{format, byte(len(content))}, content...)
	}
	if count >= 0 {
		content = append(binary.BigEndian.AppendUint32(nil, uint32(count)), content...)
	}
	return append(binary.BigEndian.AppendUint32([]byte{format | 0x10}, uint32(len(content))), content...)
}

func (r respeller) number(n uint64, zero, small byte, full []byte) []byte {
	return [][]byte{full, {small, byte(n)}, {zero}}[r.choose(1+countTrue(n < 256, n == 0))]
}

func countTrue(conditions ...bool) int {
	return len(slices.DeleteFunc(conditions, func(c bool) bool { return !c }))
}

func (r respeller) value(v amqp.Value, composite bool) []byte {
	if code, inner, err := v.Described(); err == nil {
		suffix := map[amqp.Code]string{
			amqp.CodeDeliveryAnnotations: ":map", amqp.CodeMessageAnnotations: ":map", amqp.CodeApplicationProperties: ":map",
			amqp.CodeFooter: ":map", amqp.CodeData: ":binary", amqp.CodeValue: ":*",
		}[code]
		composite = suffix == ""
		if composite {
			suffix = ":list"
		}
		descriptor := r.oneOf(amqp.Ulong(uint64(code)), amqp.Symbol("amqp:"+code.String()+suffix))
		return slices.Concat([]byte{0}, r.value(descriptor, false), r.value(inner, composite))
	}
	if b, err := v.Bool(); err == nil {
		return r.oneOf(v, []byte{0x56, byte(countTrue(b))})
	}
	if n, err := v.Uint(); err == nil {
		return r.number(uint64(n), 0x43, 0x52, binary.BigEndian.AppendUint32([]byte{0x70}, n))
	}
	if n, err := v.Ulong(); err == nil {
		return r.number(n, 0x44, 0x53, binary.BigEndian.AppendUint64([]byte{0x80}, n))
	}
	switch v[0] &^ 0x10 {
	case 0xa0, 0xa1, 0xa3:
		return r.sized(v[0], -1, v[1+shapes[v[0]>>4].prefix:])
	case 0xc0, 0xc1:
		return r.compound(v, composite)
	case 0xe0:
		symbols, _ := v.Symbols()
		if len(symbols) == 1 && r.choose(2) == 0 {
			return r.value(amqp.Symbol(symbols[0]), false)
		}
		wide := []byte{0xb3}
		for _, symbol := range symbols {
			wide = append(binary.BigEndian.AppendUint32(wide, uint32(len(symbol))), symbol...)
		}
		return r.sized(0xe0, len(symbols), r.oneOf(wide, v[3:]))
	}
	return v
}

func (r respeller) compound(v amqp.Value, composite bool) []byte {
	elements, err := v.List()
	if err != nil {
		elements, _ = v.Map()
	}
	count := elements.Len()
	var content []byte
	for range count {
		element, _ := elements.Next()
		content = append(content, r.value(element, false)...)
	}
	if composite {
		nulls := r.choose(3)
		count, content = count+nulls, append(content, bytes.Repeat([]byte{0x40}, nulls)...)
	}
	if count == 0 && err == nil && r.choose(2) == 0 {
		return []byte{0x45}
	}
	return r.sized(v[0], count, content)
}

func (r respeller) frame(channel uint16, p encodable, payload []byte) []byte {
	// An extension that looks like a frame's body tempts a reader that overlooks it.
	extension := r.oneOf(nil, nil, amqp.Value{0, 0x53, 0x18, 0x45}, make([]byte, 4*253))
	frame := amqp.AppendFrame(nil, amqp.FrameAMQP, channel, slices.Concat(extension, r.value(p.Encode(), false)), payload)
	frame[4] += byte(len(extension) / 4)
	return frame
}

// message spreads sections over any number of frames.
func (r respeller) message(handle, id uint32, sections [][]byte) (frames []byte) {
	var payload []byte
	for _, section := range sections {
		payload = append(payload, r.value(section, false)...)
	}
	for t := first(handle, id, true); t.More; {
		n := len(payload)
		if t.More = r.choose(3) > 0; t.More {
			n = r.choose(n + 1)
		}
		frames, payload = append(frames, r.frame(clientChannel, t, payload[:n])...), payload[n:]
		if r.choose(2) == 0 {
			t = amqp.Transfer{Handle: handle, More: t.More}
		}
	}
	return frames
}

func fullMessage(key, copied, user string) [][]byte {
	return [][]byte{
		amqp.Composite(amqp.CodeHeader, amqp.Bool(true)),
		amqp.Described(amqp.CodeDeliveryAnnotations, amqp.Map()),
		annotations(amqp.Ulong(0), nil, amqp.Symbol("x-cc"), amqp.List(amqp.Text(copied))),
		amqp.Properties{MessageID: amqp.Ulong(7), UserID: []byte(user), To: amqp.Text(key), Subject: amqp.Text(key)}.Encode(),
		amqp.Described(amqp.CodeApplicationProperties, amqp.Map(amqp.Text("n"), amqp.Uint(300))),
		amqp.Described(amqp.CodeValue, amqp.List(subject("secret"), amqp.Symbols([]string{"a", "b"}), amqp.List())),
		amqp.Described(amqp.CodeFooter, amqp.Map()),
	}
}

// reached returns what a credulous broker would act on in these bytes: the address of each
// link, and the destination and user-id of each message that it takes for complete.
// Like RabbitMQ 3 it knows nothing of aborts, and it heeds a section wherever it stands.
func reached(t tester, b []byte) (names []string) {
	type key struct {
		channel uint16
		handle  uint32
	}
	partial, targets := map[key][]byte{}, map[key]amqp.Value{}
	note := func(v amqp.Value) {
		if text, err := v.Text(); err == nil {
			names = append(names, text)
		}
	}
	eachFrame(b, func(channel uint16, code amqp.Code, v amqp.Value, payload []byte) {
		if a, err := amqp.DecodeAttach(v); err == nil {
			delete(partial, key{channel, a.Handle})
			source, _ := amqp.DecodeSource(a.Source)
			target, _ := amqp.DecodeTarget(a.Target)
			targets[key{channel, a.Handle}] = target.Address
			note(map[amqp.Role]amqp.Value{amqp.Sender: target.Address, amqp.Receiver: source.Address}[a.Role])
		}
		if code != amqp.CodeTransfer {
			return
		}
		transfer, err := amqp.DecodeTransfer(v)
		if err != nil {
			t.Fatalf("the broker got a transfer that does not decode: %v", err)
		}
		k := key{channel, transfer.Handle}
		if partial[k] = append(partial[k], payload...); transfer.More {
			return
		}
		for rest := partial[k]; len(rest) > 0; {
			var section amqp.Value
			_, section, rest, _ = amqp.CutPerformative(rest)
			if p, err := amqp.DecodeProperties(section); err == nil {
				if target, _ := targets[k].Text(); target == "/queue" {
					note(p.Subject)
				} else if targets[k] == nil {
					note(p.To)
				}
				names = append(names, "by "+string(p.UserID))
			}
		}
		delete(partial, k)
	})
	return names
}

func without(unwanted amqp.Code, frames []byte) (kept []byte) {
	eachFrame(frames, func(channel uint16, code amqp.Code, v amqp.Value, payload []byte) {
		if code != unwanted {
			kept = append(kept, on(channel, raw(v), payload)...)
		}
	})
	return kept
}

func TestEveryEncodingGetsOneDecision(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		spell := respeller{t}
		pick := func(label string, good, bad string) (string, bool) {
			chosen := rapid.SampledFrom([]string{good, good, good, bad}).Draw(t, label)
			return chosen, chosen == good
		}
		source, sourceOK := pick("source", "/amq/queue/ok", "/amq/queue/secret")
		key, keyOK := pick("subject", "ok.key", "secret")
		copied, copyOK := pick("copy", "ok.copy", "secret")
		user, userOK := pick("user-id", "alice", "bob")
		target := rapid.SampledFrom([]string{"/queue", ""}).Draw(t, "target")

		r := newRig(t, Rules{Grant: usual, Dialect: policy.RabbitMQ, UserID: "alice"})
		most := rapid.SampledFrom([]int{1, 7, 100, 5000}).Draw(t, "largest piece")
		sizes := rapid.SliceOfN(rapid.IntRange(1, most), 1, 8).Draw(t, "pieces")
		r.piece = func() int { sizes = append(sizes[1:], sizes[0]); return sizes[0] }
		client := func(p encodable) []byte { return spell.frame(clientChannel, p, nil) }
		broker := func(p encodable) []byte { return spell.frame(brokerChannel, p, nil) }

		r.clientSends(client(amqp.Begin{}), client(receiver(1, source)), client(amqp.Flow{Handle: some(1)}), client(sender(0, target)))
		r.brokerSends(broker(amqp.Begin{RemoteChannel: amqp.Some[uint16](clientChannel)}), broker(reply(sender(0, target))))
		r.clientSends(spell.message(0, 0, fullMessage("ok.first", "ok", "")), spell.message(0, 1, fullMessage(key, copied, user)))

		var denied []Kind
		wantReached, wantClient := []string{source}, []string{"7 begin"}
		if !sourceOK {
			denied, wantReached = []Kind{KindReceive}, nil
			wantClient = append(wantClient, "7 attach link1 h2147483647 null receiver=false", refusalDetach)
		}
		if target != "" {
			wantReached = append(wantReached, target)
		}
		wantReached, wantClient = append(wantReached, "ok.first", "by "), append(wantClient, "7 attach link0 h100")
		if userOK && keyOK && copyOK {
			wantReached = append(wantReached, key, "by "+user)
		} else {
			denied = append(denied, map[bool]Kind{true: KindMessage, false: KindUserID}[userOK])
			wantClient = append(wantClient, "7 disposition d1-1 rejected amqp:unauthorized-access")
		}
		r.toClient = without(amqp.CodeFlow, r.toClient) // Their number depends on the frames.
		r.clientGets(wantClient...)
		r.deniedAs(denied...)
		if got := reached(t, r.toBroker); !slices.Equal(got, wantReached) {
			t.Fatalf("the broker acted on %q, want %q", got, wantReached)
		}
		for b := r.toBroker; len(b) > 0; b = b[binary.BigEndian.Uint32(b):] {
			if b[4] != 2 {
				t.Fatalf("an extended header reached the broker")
			}
		}
	})
}

// FuzzWatcher checks that nothing forbidden reaches the broker, that only whole
// frames of the gateway's reach the client, and that splitting changes nothing.
func FuzzWatcher(f *testing.F) {
	message := slices.Concat(fullMessage("ok", "ok", "alice")...)
	batch := first(0, 0, false)
	batch.MessageFormat = some(batchFormat)
	for _, frames := range [][][]byte{
		{up(first(0, 0, false), message), up(first(0, 1, false), subject("secret"), hello), up(amqp.Detach{})},
		{up(first(0, 0, true), message[:40]), up(amqp.Transfer{Aborted: true}, message[40:])},
		{up(batch, subject("ok"), data(message))},
		{up(sender(1, "secret")), up(amqp.Flow{Handle: some(1)}), up(first(1, 0, false), hello), up(amqp.End{})},
		{on(1, amqp.Begin{}), on(1, receiver(0, "ok")), on(1, amqp.Disposition{}), on(0, amqp.Close{})},
	} {
		f.Add(slices.Concat(frames...), slices.Concat(down(amqp.Flow{Handle: some(100)}), down(reply(sender(2, "ok"))),
			down(amqp.Detach{Handle: 100}), down(amqp.End{})), uint8(3))
	}
	f.Fuzz(func(t *testing.T, fromClient, fromBroker []byte, piece uint8) {
		whole, split := bySubject(t), bySubject(t)
		split.piece = func() int { return int(piece) + 1 }
		for _, r := range []*rig{whole, split} {
			r.clientSends(fromClient)
			if slices.Contains(summarize(r.toClient), "part of a frame") {
				t.Fatal("the client got part of a frame")
			}
			names := reached(t, append(up(sender(0, "/queue")), r.toBroker...))
			if slices.Contains(names, "secret") || slices.Contains(names, "by bob") {
				t.Fatalf("the broker acted on %q", names)
			}
			r.brokerSends(fromBroker)
			r.clientSends(fromClient)
		}
		if (whole.failure == nil) != (split.failure == nil) || !slices.Equal(whole.denied, split.denied) {
			t.Fatalf("whole: %v %v; split: %v %v", whole.failure, whole.denied, split.failure, split.denied)
		}
		if whole.failure == nil && !bytes.Equal(whole.toBroker, split.toBroker) {
			t.Fatalf("whole: %q; split: %q", summarize(whole.toBroker), summarize(split.toBroker))
		}
	})
}

// FuzzScanner checks that the scanner ends a value where the codec does.
func FuzzScanner(f *testing.F) {
	for _, section := range fullMessage("a", "b", "c") {
		f.Add(section)
	}
	f.Add([]byte{0xe0, 9, 2, 0, 0x53, 1, 0xc0, 1, 0, 1, 0}) // an array of described lists
	f.Add([]byte{0xe0, 4, 2, 0x50, 1, 2})
	f.Add([]byte{0xe0, 1, 0})
	f.Fuzz(func(t *testing.T, b []byte) {
		value, _, err := amqp.Cut(b)
		var s scanner
		s.reset()
		n, done, scanErr := s.scan(b)
		if err == nil && !errors.Is(scanErr, errUntypedArray) && (!done || n != len(value)) {
			t.Fatalf("the value has %d bytes; the scanner read %d: %v, %v", len(value), n, done, scanErr)
		}
	})
}
