package saslframe_test

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"reflect"
	"strings"
	"testing"
	"testing/iotest"

	"pgregory.net/rapid"

	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

const limit = 64 << 10

// framed puts a frame header before a body, which is given in hex with 'text' between.
func framed(t testing.TB, body string) []byte {
	t.Helper()
	frame := []byte{0, 0, 0, 0, 2, 1, 0, 0}
	for i, part := range strings.Split(body, "'") {
		decoded, err := hex.DecodeString(strings.ReplaceAll(part, " ", ""))
		if i%2 == 1 {
			decoded = []byte(part)
		} else if err != nil {
			t.Fatal(err)
		}
		frame = append(frame, decoded...)
	}
	binary.BigEndian.PutUint32(frame, uint32(len(frame)))
	return frame
}

var legal = map[string]saslframe.Frame{
	"005340 c008 01 a305'PLAIN'":                                               saslframe.Mechanisms{Names: []string{"PLAIN"}},
	"005340 c009 01 e006 02 a3 01'A' 01'B'":                                    saslframe.Mechanisms{Names: []string{"A", "B"}},
	"005340 d000000013 00000001 f00000000a 00000001 b3 00000001'A'":            saslframe.Mechanisms{Names: []string{"A"}},
	"00a319'amqp:sasl-mechanisms:list' c007 01 b300000001'A'":                  saslframe.Mechanisms{Names: []string{"A"}},
	"005341 c004 01 a301'A'":                                                   saslframe.Init{Mechanism: "A"},
	"005341 c006 03 a301'A' 40 40":                                             saslframe.Init{Mechanism: "A"},
	"005341 c008 05 a301'A' 40 40 40 40":                                       saslframe.Init{Mechanism: "A"},
	"005341 c006 02 a301'A' a000":                                              saslframe.Init{Mechanism: "A", InitialResponse: []byte{}},
	"00800000000000000041 c010 03 a301'A' b000000001'r' b100000001'h'":         saslframe.Init{Mechanism: "A", InitialResponse: []byte("r"), Hostname: "h"},
	"00b300000013'amqp:sasl-init:list' d00000000b 00000003 a301'A' 40 a101'h'": saslframe.Init{Mechanism: "A", Hostname: "h"},
	"00a318'amqp:sasl-challenge:list' c003 01 a000":                            saslframe.Challenge{Data: []byte{}},
	"00a317'amqp:sasl-response:list' c004 01 a001'r'":                          saslframe.Response{Data: []byte("r")},
	"00a316'amqp:sasl-outcome:list' c004 02 5004 40":                           saslframe.Outcome{Code: saslframe.SysTemp},
	"005344 c005 02 5000 a000":                                                 saslframe.Outcome{AdditionalData: []byte{}},
}

func TestReadTakesEveryLegalEncoding(t *testing.T) {
	for body, want := range legal {
		plain := framed(t, body)
		extended := append([]byte{0, 0, 0, byte(len(plain) + 4), 3, 1, 0xff, 0xff, 1, 2, 3, 4}, plain[8:]...)
		for _, wire := range [][]byte{plain, extended} {
			input := bytes.NewReader(append(bytes.Clone(wire), "next"...))
			got, err := saslframe.Read(iotest.OneByteReader(input), uint32(len(wire)))
			if err != nil || !reflect.DeepEqual(got, want) || input.Len() != len("next") {
				t.Errorf("%x: got %#v, %v, with %d bytes left", wire, got, err, input.Len())
			}
		}
	}
}

func TestReadRefusesMalformedFrames(t *testing.T) {
	for body, want := range map[string]string{
		"":                                 "it is empty",
		"005310 45":                        "holds open",
		"c003 01 5000":                     "want a described value",
		"005344 c003 01 5000 40":           "1 bytes follow",
		"005344 c004 01 5000 40":           "disagrees with its count",
		"005344 c003 02 5000":              "disagrees with its count",
		"005344 c003 01 5005":              "unknown code 5",
		"005344 c003 01 5200":              "want a ubyte",
		"005344 45":                        "found null",
		"005342 c002 01 40":                "found null",
		"005341 c004 01 a101'A'":           "want a symbol",
		"005341 c004 01 a301ff":            "not ASCII",
		"005341 c008 03 a301'A' 40 a101ff": "not UTF-8",
		"005340 c005 01 e002 00 a3":        "no mechanism",
		"005340 c002 01 40":                "no mechanism",
		"005343 d0ffffffff 00000001":       "cut short",
		"005340 d00000000e 00000001 f000000005 ffffffff a3": "disagrees with its count",
	} {
		_, err := saslframe.Read(bytes.NewReader(framed(t, body)), limit)
		if !errors.Is(err, saslframe.ErrMalformed) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", body, err, want)
		}
	}
}

func TestReadJudgesTheHeaderBeforeItReadsOn(t *testing.T) {
	for start, want := range map[string]error{
		"\xff\xff\xff\xff\x02\x01\x00\x00": saslframe.ErrTooLarge,
		"\x00\x01\x00\x01\x02\x01\x00\x00": saslframe.ErrTooLarge,
		"\x00\x01\x00\x00\x02\x01\x00\x00": io.ErrUnexpectedEOF,
		"\x00\x00\x00\x07\x02\x01\x00\x00": saslframe.ErrMalformed,
		"\x00\x00\x00\x10\x01\x01\x00\x00": saslframe.ErrMalformed,
		"\x00\x00\x00\x10\x05\x01\x00\x00": saslframe.ErrMalformed,
		"\x00\x00\x00\x10\x02\x00\x00\x00": saslframe.ErrMalformed,
		"\x00\x00":                         io.ErrUnexpectedEOF,
		"":                                 io.EOF,
	} {
		if _, err := saslframe.Read(strings.NewReader(start), limit); !errors.Is(err, want) {
			t.Errorf("%x: got %v, want %v", start, err, want)
		}
	}
}

func TestWriteRefusesWhatTheSpecificationForbids(t *testing.T) {
	for _, frame := range []saslframe.Frame{
		saslframe.Mechanisms{},
		saslframe.Init{Mechanism: "é"},
		saslframe.Init{Mechanism: "A", Hostname: "\xff"},
		saslframe.Outcome{Code: 5},
		saslframe.Outcome{Code: saslframe.Auth, AdditionalData: []byte{}},
	} {
		var wire bytes.Buffer
		if err := saslframe.Write(&wire, frame); err == nil || wire.Len() > 0 {
			t.Errorf("%#v: wrote %x, %v", frame, wire.Bytes(), err)
		}
	}
}

func TestWriteUsesTheFormsThatEveryPeerTakes(t *testing.T) {
	for body, frame := range map[string]saslframe.Frame{
		"005340 c007 01 e004 01 a3 01'A'": saslframe.Mechanisms{Names: []string{"A"}},
		"005342 c003 01 a000":             saslframe.Challenge{},
	} {
		var wire bytes.Buffer
		if err := saslframe.Write(&wire, frame); err != nil || !bytes.Equal(wire.Bytes(), framed(t, body)) {
			t.Errorf("%v: wrote %x, %v", frame, wire.Bytes(), err)
		}
	}
}

func TestPrintingAFrameShowsNoSecret(t *testing.T) {
	if got := fmt.Sprintf("%+v", saslframe.Init{Mechanism: "PLAIN", InitialResponse: []byte("secret")}); got != "sasl-init" {
		t.Errorf("got %s", got)
	}
}

func TestCapturedFramesDecode(t *testing.T) {
	for _, capture := range peers.Captures(t) {
		if !strings.HasPrefix(capture.Kind, "sasl-") {
			continue
		}
		frame, err := saslframe.Read(bytes.NewReader(capture.Bytes), limit)
		if err != nil || frame.String() != capture.Kind {
			t.Errorf("%s %s: got %v, %v", capture.Source, capture.Scenario, frame, err)
		}
		if init, ok := frame.(saslframe.Init); ok && !strings.HasPrefix(capture.Scenario, init.Mechanism) {
			t.Errorf("%s %s: the mechanism is %q", capture.Source, capture.Scenario, init.Mechanism)
		}
	}
}

func roundTrip(frame saslframe.Frame) error {
	var wire bytes.Buffer
	if err := saslframe.Write(&wire, frame); err != nil {
		return err
	}
	got, err := saslframe.Read(&wire, uint32(wire.Len()))
	if err == nil && !reflect.DeepEqual(got, frame) {
		err = fmt.Errorf("%#v came back as %#v", frame, got)
	}
	return err
}

func TestFramesRoundTrip(t *testing.T) {
	// Lengths lie on both sides of the step from one-byte to four-byte sizes.
	length := rapid.OneOf(rapid.IntRange(0, 12), rapid.IntRange(235, 265))
	symbol := rapid.Map(length, func(n int) string { return strings.Repeat("S", n) })
	data := rapid.Custom(func(t *rapid.T) []byte {
		return bytes.Repeat([]byte{rapid.Byte().Draw(t, "byte")}, length.Draw(t, "length"))
	})
	optional := rapid.OneOf(data, rapid.Just[[]byte](nil))
	frames := rapid.Custom(func(t *rapid.T) []saslframe.Frame {
		return []saslframe.Frame{
			saslframe.Mechanisms{Names: rapid.SliceOfN(symbol, 1, 30).Draw(t, "names")},
			saslframe.Init{Mechanism: symbol.Draw(t, "name"), InitialResponse: optional.Draw(t, "response"), Hostname: rapid.String().Draw(t, "host")},
			saslframe.Challenge{Data: data.Draw(t, "challenge")},
			saslframe.Response{Data: data.Draw(t, "response")},
			saslframe.Outcome{AdditionalData: optional.Draw(t, "data")},
			saslframe.Outcome{Code: saslframe.Code(rapid.IntRange(1, 4).Draw(t, "code"))},
		}
	})
	for seed := range 500 {
		for _, frame := range frames.Example(seed) {
			if err := roundTrip(frame); err != nil {
				t.Fatalf("seed %d: %v", seed, err)
			}
		}
	}
}

func FuzzRead(f *testing.F) {
	for body := range legal {
		f.Add(framed(f, body))
	}
	f.Fuzz(func(t *testing.T, wire []byte) {
		frame, err := saslframe.Read(bytes.NewReader(wire), limit)
		if outcome, ok := frame.(saslframe.Outcome); err != nil || (ok && outcome.Code != saslframe.OK) {
			return
		}
		if err := roundTrip(frame); err != nil {
			t.Fatal(err)
		}
	})
}
