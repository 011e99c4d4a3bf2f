package amqp

import "testing"

func FuzzQuick(f *testing.F) {
	tag, accepted := []byte("tag"), Composite(CodeAccepted)
	usual := []Value{
		Transfer{DeliveryID: Some[uint32](0), DeliveryTag: tag, MessageFormat: Some[uint32](0)}.Encode(),
		Transfer{Handle: 7, DeliveryID: Some[uint32](70_000), DeliveryTag: tag, MessageFormat: Some[uint32](0), Settled: true, Batchable: true}.Encode(),
		Value("\x00\x53\x14\xd0\x00\x00\x00\x0b\x00\x00\x00\x06\x43\x43\xa0\x00\x43\x42\x42"),
		Value("\x00\x53\x15\xc0\x09\x05\x41\x43\x43\x41\x00\x53\x24\x45"),
		Disposition{Role: Receiver, First: 3, Settled: true, State: accepted}.Encode(),
		Disposition{Role: Receiver, First: 300, Last: Some[uint32](400), Settled: true, State: accepted, Batchable: true}.Encode(),
	}
	for _, v := range usual {
		_, end := QuickTransfer(v)
		if _, _, ok := QuickAccepted(v); end != len(v) && !ok || Skip(v, 0, 1) != len(v) {
			f.Errorf("%q is declined", v)
		}
		for i := range v { // A plain test run sees each single fault.
			for _, b := range []byte{0, 1, 0x40, 0x41, 0x42, 0x43, 0x45, 0x50, 0xc1, 0xff, v[i] + 1, v[i] - 1} {
				f.Add([]byte(append(append(v[:i:i], b), v[i+1:]...)))
			}
		}
	}
	f.Add([]byte(Map(Text("a"), Described(CodeValue, Symbols([]string{"a", "b"})), Symbol("b"), Binary(make([]byte, 300)))))
	f.Fuzz(func(t *testing.T, b []byte) {
		v, _, err := Cut(b)
		if end := Skip(b, 0, 1); end >= 0 && (err != nil || end != len(v)) {
			t.Fatalf("Skip takes %d bytes, and Cut %d: %v", end, len(v), err)
		}
		switch QuickCode(b, 0) {
		case CodeTransfer:
			quick, end := QuickTransfer(b)
			g, err := DecodeTransfer(v)
			if end >= 0 && (err != nil || end != len(v) || quick != WholeTransfer{g.Handle, g.DeliveryID.Value, g.Settled} ||
				!g.DeliveryID.Set || g.MessageFormat.Value != 0 || g.More || g.State != nil || g.Resume || g.Aborted) {
				t.Fatalf("%+v, and %+v: %v", quick, g, err)
			}
		case CodeDisposition:
			first, last, ok := QuickAccepted(b)
			g, err := DecodeDisposition(v)
			if ok && (err != nil || len(v) != len(b) || g.Role != Receiver || g.First != first || g.Last.Or(first) != last ||
				!g.Settled || QuickCode(g.State, 0) != CodeAccepted) {
				t.Fatalf("%d to %d, and %+v: %v", first, last, g, err)
			}
		}
	})
}
