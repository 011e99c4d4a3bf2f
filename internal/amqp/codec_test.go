package amqp_test

import (
	"bytes"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

func nested(depth int) amqp.Value {
	var v amqp.Value
	for range depth {
		v = amqp.List(v)
	}
	return v
}

func TestCutRefusesWhatDecodersCouldReadTwoWays(t *testing.T) {
	for input, want := range map[string]string{
		"\xc0\x03\x01\x40\x40":             "disagrees",
		"\xc0\x02\x02\x40\x40":             "disagrees",
		"\xc0\x06\x01\xc0\x03\x01\x40\x40": "disagrees",
		"\xc0\x00":                         "disagrees",
		"\xc1\x02\x01\x40":                 "key without a value",
		"\x46":                             "unknown format code",
		"\xf0\x00\x00\x00\x05\xff\xff\xff\xff\x40": "empty elements",
		strings.Repeat("\x00", 1<<20):              "nest deeper",
		strings.Repeat("\x00\x44", 1<<20) + "\x40": "nest deeper",
		string(nested(amqp.MaxDepth + 1)):          "nest deeper",
	} {
		if _, _, err := amqp.Cut([]byte(input)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.12x: got %v, want %q", input, err, want)
		}
	}
	if _, _, err := amqp.Cut(nested(amqp.MaxDepth)); err != nil {
		t.Errorf("at the limit: %v", err)
	}
}

func TestEveryPrefixOfAValueIsShort(t *testing.T) {
	whole := amqp.Composite(amqp.CodeOpen, amqp.Text(strings.Repeat("x", 300)), amqp.Map(amqp.Symbol("k"), amqp.Int(-1)))
	for n := range whole {
		if _, _, err := amqp.Cut(whole[:n]); !errors.Is(err, amqp.ErrShort) {
			t.Fatalf("%d bytes: %v", n, err)
		}
	}
}

func TestLookupRefusesARepeatedKey(t *testing.T) {
	entries := []amqp.Value{amqp.Uint(1), nil, amqp.Symbol("k"), amqp.Text("v")}
	if got, err := amqp.Map(entries...).Lookup("k"); err != nil || !bytes.Equal(got, amqp.Text("v")) {
		t.Errorf("got %x, %v", got, err)
	}
	if _, err := amqp.Map(append(entries, amqp.Text("k"), nil)...).Lookup("k"); err == nil {
		t.Error("a key that stands as a symbol and as a string was accepted")
	}
}

func TestAnyErrorFitsTheSmallestFrame(t *testing.T) {
	long := &amqp.Error{Condition: amqp.TransferLimitExceeded, Description: "\xffa" + strings.Repeat("é", 1000)}
	encoded := amqp.Detach{Handle: 1 << 31, Closed: true, Error: long}.Encode()
	if _, err := amqp.DecodeDetach(encoded); err != nil || amqp.FrameHeaderSize+len(encoded) > amqp.MinMaxFrameSize {
		t.Errorf("%d bytes, %v", len(encoded), err)
	}
}

func TestDecodingATransferAllocatesNothing(t *testing.T) {
	body := amqp.Transfer{Handle: 7, DeliveryID: amqp.Some[uint32](900), DeliveryTag: []byte("tag")}.Encode()
	allocations := testing.AllocsPerRun(10, func() {
		_, performative, _, _ := amqp.CutPerformative(body)
		if transfer, err := amqp.DecodeTransfer(performative); err != nil || transfer.Handle != 7 {
			t.Fatal(transfer.Handle, err)
		}
	})
	if allocations > 0 {
		t.Errorf("%v allocations", allocations)
	}
}

func TestReadOpenTakesCapturedOpens(t *testing.T) {
	for _, capture := range peers.Captures(t) {
		open, raw, err := amqp.ReadOpen(bytes.NewReader(capture.Bytes), 512)
		switch capture.Kind {
		case "open":
			if err != nil || open.ContainerID == "" || !bytes.Equal(raw, capture.Bytes) {
				t.Errorf("%s %s: %+v, %v", capture.Source, capture.Scenario, open, err)
			}
			if product := open.Property("product"); (product == "RabbitMQ") != (capture.Source == "rabbitmq") {
				t.Errorf("%s: the product is %q", capture.Source, product)
			}
		case "close":
			if refusal, ok := errors.AsType[*amqp.Error](err); !ok || refusal.Condition != amqp.UnauthorizedAccess {
				t.Errorf("%s %s: %v", capture.Source, capture.Scenario, err)
			}
		default:
			if err == nil {
				t.Errorf("%s %s passed for an open", capture.Source, capture.Kind)
			}
		}
	}
}

type encodable interface{ Encode() amqp.Value }

func survives[T encodable](value T, decode func(amqp.Value) (T, error)) error {
	encoded, rest, err := amqp.Cut(value.Encode())
	if err != nil || len(rest) > 0 {
		return fmt.Errorf("%+v: %d bytes left: %w", value, len(rest), err)
	}
	got, err := decode(encoded)
	if err == nil && !reflect.DeepEqual(got, value) {
		err = fmt.Errorf("%+v came back as %+v", value, got)
	}
	return err
}

func TestCompositesRoundTrip(t *testing.T) {
	property := rapid.Custom(func(t *rapid.T) []error {
		text := func() string { return rapid.StringN(0, 300, -1).Draw(t, "text") }
		number := func() uint32 { return rapid.Uint32().Draw(t, "number") }
		flag := func() bool { return rapid.Bool().Draw(t, "flag") }
		maybe := func() amqp.Optional[uint32] {
			if flag() {
				return amqp.Some(number())
			}
			return amqp.Optional[uint32]{}
		}
		symbols := rapid.SliceOfN(rapid.StringMatching(`[a-z:]{0,300}`), 1, 4).Draw(t, "symbols")
		fields := amqp.Map(amqp.Symbol("key"), amqp.Text(text()))
		failure := &amqp.Error{Condition: amqp.NotFound, Description: rapid.StringN(0, 100, 400).Draw(t, "description")}
		source := amqp.Source{Address: amqp.Text(text()), Dynamic: flag(), Filter: fields, Capabilities: symbols}
		target := amqp.Target{Address: amqp.Text(text()), Timeout: maybe(), Capabilities: symbols}
		return []error{
			survives(amqp.Open{ContainerID: text(), Hostname: text(), MaxFrameSize: maybe(), ChannelMax: amqp.Some(uint16(number())),
				DesiredCapabilities: symbols, Properties: fields}, amqp.DecodeOpen),
			survives(amqp.Begin{NextOutgoingID: number(), IncomingWindow: number(), OutgoingWindow: number(), HandleMax: maybe()}, amqp.DecodeBegin),
			survives(amqp.Attach{Name: text(), Handle: number(), Role: amqp.Role(flag()), Source: source.Encode(), Target: target.Encode(),
				InitialDeliveryCount: maybe(), MaxMessageSize: rapid.Uint64().Draw(t, "size")}, amqp.DecodeAttach),
			survives(amqp.Flow{NextIncomingID: maybe(), IncomingWindow: number(), Handle: maybe(), LinkCredit: maybe(), Drain: flag(), Echo: flag()}, amqp.DecodeFlow),
			survives(amqp.Transfer{Handle: number(), DeliveryID: maybe(), DeliveryTag: []byte(text()), Settled: flag(), More: flag(), Aborted: flag()}, amqp.DecodeTransfer),
			survives(amqp.Disposition{Role: amqp.Role(flag()), First: number(), Last: maybe(), State: amqp.Composite(amqp.CodeAccepted)}, amqp.DecodeDisposition),
			survives(amqp.Detach{Handle: number(), Closed: flag(), Error: failure}, amqp.DecodeDetach),
			survives(amqp.End{Error: failure}, amqp.DecodeEnd),
			survives(amqp.Close{}, amqp.DecodeClose),
			survives(source, amqp.DecodeSource),
			survives(target, amqp.DecodeTarget),
			survives(amqp.Properties{UserID: []byte(text()), Subject: amqp.Text(text())}, amqp.DecodeProperties),
		}
	})
	for seed := range 200 {
		if err := errors.Join(property.Example(seed)...); err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
	}
}

func TestMessageSectionsMustBeInOrder(t *testing.T) {
	data := amqp.Described(amqp.CodeData, amqp.Binary([]byte("body")))
	message := amqp.Message{Properties: amqp.Properties{To: amqp.Text("q")}, ApplicationProperties: amqp.Map(), Body: []amqp.Value{data, data}}
	if got, err := amqp.DecodeMessage(message.Encode()); err != nil || !reflect.DeepEqual(got, message) {
		t.Errorf("got %+v, %v", got, err)
	}
	if _, err := amqp.DecodeMessage(append(message.Encode(), message.Properties.Encode()...)); err == nil {
		t.Error("properties after the body were accepted")
	}
}

func redecodes[T encodable](v amqp.Value, decode func(amqp.Value) (T, error)) error {
	value, err := decode(v)
	if err == nil {
		return survives(value, decode)
	}
	return nil
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte(amqp.Open{ContainerID: "c", OfferedCapabilities: []string{"a", "b"}, Properties: amqp.Map(amqp.Symbol("product"), amqp.Text("p"))}.Encode()))
	f.Add([]byte(amqp.Attach{Name: "n", Source: amqp.Source{Dynamic: true}.Encode()}.Encode()))
	f.Add([]byte(amqp.Close{Error: &amqp.Error{Condition: amqp.NotFound}}.Encode()))
	f.Add(append([]byte(amqp.Transfer{More: true}.Encode()), amqp.Message{Body: []amqp.Value{amqp.Described(amqp.CodeValue, nested(3))}}.Encode()...))
	f.Fuzz(func(t *testing.T, input []byte) {
		v, rest, err := amqp.Cut(input)
		if err != nil {
			return
		}
		if len(v) == 0 || len(v)+len(rest) != len(input) {
			t.Fatalf("%d bytes became %d and %d", len(input), len(v), len(rest))
		}
		_, _ = amqp.DecodeMessage(rest)
		_, _ = amqp.DecodeClose(v)
		_, _ = v.Lookup("product")
		if err := errors.Join(redecodes(v, amqp.DecodeOpen), redecodes(v, amqp.DecodeBegin), redecodes(v, amqp.DecodeAttach),
			redecodes(v, amqp.DecodeFlow), redecodes(v, amqp.DecodeTransfer), redecodes(v, amqp.DecodeDisposition),
			redecodes(v, amqp.DecodeSource), redecodes(v, amqp.DecodeTarget), redecodes(v, amqp.DecodeProperties)); err != nil {
			t.Fatal(err)
		}
	})
}

func TestWithFieldKeepsTheOtherFieldsBytes(t *testing.T) {
	zero := amqp.Value{0x43} // shorter than what Uint writes
	old := amqp.Composite(amqp.CodeTransfer, zero, amqp.Uint(300), amqp.Text("x"))
	for index, want := range map[int]amqp.Value{
		1: amqp.Composite(amqp.CodeTransfer, zero, amqp.Uint(7), amqp.Text("x")),
		4: amqp.Composite(amqp.CodeTransfer, zero, amqp.Uint(300), amqp.Text("x"), nil, amqp.Uint(7)),
	} {
		if got, err := old.WithField(index, amqp.Uint(7)); err != nil || string(got) != string(want) {
			t.Errorf("field %d: got %x, %v; want %x", index, got, err, want)
		}
	}
	if _, err := amqp.Text("x").WithField(0, nil); err == nil {
		t.Error("a string has fields")
	}
}
