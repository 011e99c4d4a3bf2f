package beep

import (
	"bytes"
	"encoding/binary"
	"net"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/emersion/go-sasl"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// A recorder keeps what one side writes.
type recorder struct {
	net.Conn
	written []byte
}

func (r *recorder) Write(b []byte) (int, error) {
	r.written = append(r.written, b...)
	return r.Conn.Write(b)
}

// pcap puts each frame into a TCP segment to the BEEP port, in a capture file of raw IP packets.
func pcap(frames [][]byte) []byte {
	le, be := binary.LittleEndian, binary.BigEndian
	var file []byte
	for _, word := range []uint32{0xa1b2c3d4, 4<<16 | 2, 0, 0, 1 << 18, 101} {
		file = le.AppendUint32(file, word)
	}
	seq := uint32(1)
	for i, data := range frames {
		size := uint32(40 + len(data))
		for _, word := range []uint32{uint32(i), 0, size, size} {
			file = le.AppendUint32(file, word)
		}
		ip := []uint32{0x4500<<16 | size, 0, 64<<24 | 6<<16, 0x7f000001, 0x7f000001}
		tcp := []uint32{40000<<16 | 10288, seq, 1, 0x5018<<16 | 0xffff, 0}
		for _, word := range append(ip, tcp...) {
			file = be.AppendUint32(file, word)
		}
		file, seq = append(file, data...), seq+uint32(len(data))
	}
	return file
}

// dissect returns the keywords of the frames that tshark finds, and its complaints.
func dissect(t *testing.T, frames [][]byte) (keywords []string, complaints string) {
	out, err := exec.CommandContext(t.Context(), peers.Need(t, "tshark"), "-n", "-r", peers.WriteFile(t, "beep.pcap", pcap(frames)),
		"-d", "tcp.port==10288,beep", "-o", "tcp.analyze_sequence_numbers:FALSE", "-T", "fields",
		"-e", "beep.command", "-e", "beep.seq.window", "-e", "_ws.expert.message", "-e", "_ws.malformed", "-e", "beep.payload_undissected").Output()
	check(t, err)
	for line := range strings.Lines(string(out)) {
		columns := strings.SplitN(line, "\t", 3)
		if columns[1] != "" {
			columns[0] = "SEQ"
		}
		keywords, complaints = append(keywords, columns[0]), complaints+strings.TrimSpace(columns[2])
	}
	return keywords, complaints
}

func TestTsharkFindsNothingMalformed(t *testing.T) {
	near, far := loopback(t)
	initiator, listener := &recorder{Conn: near}, &recorder{Conn: far}
	cleartextDigest := digest
	cleartextDigest.Cleartext = true
	client, server := joinOver(t, initiator, listener, Config{ServerName: "localhost"}, Config{
		Mechanisms: []Mechanism{cleartextDigest},
		Profiles:   []Profile{echo},
	})
	wantCode(t, client.StartTLS(t.Context(), clientTLS), CodeNotTaken)
	wantCode(t, client.Authenticate(t.Context(), sasl.NewAnonymousClient("")), CodeNotTaken)
	wantCode(t, client.Authenticate(t.Context(), digestClient("wrong")), CodeAuthFailed)
	check(t, client.Authenticate(t.Context(), digestClient("secret")))
	ch := start(t, client)
	for _, size := range []int{0, 5, 20_000} {
		wantEcho(t, ch, strings.Repeat("x", size))
	}
	check(t, ch.Close(t.Context()))
	check(t, client.Release(t.Context()))
	<-client.Done()
	<-server.Done()

	// The dissector reads only the first frame of a segment. No payload here holds a trailer.
	stream := slices.Concat(initiator.written, listener.written)
	frames := regexp.MustCompile(`(?s)SEQ .*?\n|.*?END\r\n`).FindAll(stream, -1)
	keywords, complaints := dissect(t, frames)
	if complaints != "" || len(keywords) != len(frames) {
		t.Fatalf("tshark read %d of %d frames: %.500s", len(keywords), len(frames), complaints)
	}
	for i, frame := range frames {
		if keywords[i] != string(frame[:3]) {
			t.Errorf("tshark took %.30q for %q", frame, keywords[i])
		}
	}
	if kinds := slices.Compact(slices.Sorted(slices.Values(keywords))); len(kinds) != 4 {
		t.Errorf("the session had only %v", kinds)
	}

	if _, complaints := dissect(t, [][]byte{bytes.Replace(frames[0], []byte(" . "), []byte(" ? "), 1)}); complaints == "" {
		t.Error("tshark has no complaint about a damaged frame")
	}
}
