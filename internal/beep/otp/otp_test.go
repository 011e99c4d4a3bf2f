package otp

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const phrase = "This is a test."

func compute(t *testing.T, p Params, passphrase string) Password {
	t.Helper()
	password, err := p.Compute(passphrase)
	if err != nil {
		t.Fatal(err)
	}
	return password
}

func wantPassword(t *testing.T, p Params, passphrase, digits, words string) {
	t.Helper()
	password := compute(t, p, passphrase)
	for f, text := range map[Format]string{Hex: digits, Words: words} {
		if got, err := f.parse(text); err != nil || got != password {
			t.Errorf("%v: %q reads as %x, %v; want %x", p, text, got, err, password)
		}
	}
	if got := Words.Encode(password); got != words {
		t.Errorf("%v: got %q, want %q", p, got, words)
	}
}

func rfc2289(t *testing.T) string {
	text, err := os.ReadFile(peers.SharedFile(t, "specs/rfc2289.txt"))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestRFC2289Vectors(t *testing.T) {
	row := regexp.MustCompile(`(?m)^ *(\S.*?) +(\w+) +(\d+) +((?:[0-9A-F]{4} ?){4})\s+((?:[A-Z]+ ){5}[A-Z]+)`)
	for algorithm, title := range map[Algorithm]string{MD5: "MD5 ENCODINGS", SHA1: "SHA1 ENCODINGS"} {
		_, table, _ := strings.Cut(rfc2289(t), title)
		rows := row.FindAllStringSubmatch(table, 9)
		if len(rows) != 9 {
			t.Fatalf("%d rows under %s", len(rows), title)
		}
		for _, m := range rows {
			n, _ := strconv.Atoi(m[3])
			wantPassword(t, Params{algorithm, n, m[2]}, m[1], m[4], m[5])
		}
	}
}

func TestDictionaryIsTheRFCs(t *testing.T) {
	text := rfc2289(t)
	var words []string
	for _, m := range regexp.MustCompile(`"([A-Z]+)"`).FindAllStringSubmatch(text[strings.LastIndex(text, "Dictionary for Converting"):], 2048) {
		words = append(words, m[1])
	}
	if !slices.Equal(words, dictionary) {
		t.Fatal("the dictionaries differ")
	}
}

func TestRFC2289GeneralChecks(t *testing.T) {
	for _, c := range [][2]string{
		{"Too_short", "iamvalid"}, {phrase, "Length_Okay"}, {phrase, "LengthOfSeventeen"}, {phrase, "A Seed"}, {phrase, ""}, {phrase, "é"},
	} {
		if _, err := (Params{MD5, 99, c[1]}).Compute(c[0]); err == nil {
			t.Errorf("%q was accepted", c)
		}
	}
	wantPassword(t, Params{MD5, 99, "AValidSeed"}, "A_Valid_Pass_Phrase", "85c43ee03857765b", "FOWL KID MASH DEAD DUAL OAF")
	for _, last := range []string{"NUT", "O", "OAK"} {
		if _, err := Words.parse("FOWL KID MASH DEAD DUAL " + last); err == nil {
			t.Errorf("the checksum of %s passed", last)
		}
	}
}

func TestAgainstTcllib(t *testing.T) {
	script := "if {[catch {package require otp}]} {exit 3}\n"
	var all []Params
	for i := range 60 {
		p := Params{[]Algorithm{MD5, SHA1}[i%2], i * i % 37, seedFrom(uint64(i) * 987654321)}
		all = append(all, p)
		for _, format := range []string{"hex", "words"} {
			script += fmt.Sprintf("puts [otp::otp-%s -%s -seed %s -count %d {%s %d}]\n", p.Algorithm, format, p.Seed, p.Sequence, phrase, i)
		}
	}
	cmd := exec.CommandContext(t.Context(), peers.Need(t, "tclsh"), peers.WriteFile(t, "otp.tcl", script))
	out, err := cmd.Output()
	if cmd.ProcessState.ExitCode() == 3 {
		peers.Missing(t, "tcllib")
	}
	lines := strings.Split(strings.TrimSpace(string(out)), "\n")
	if err != nil || len(lines) != 2*len(all) {
		t.Fatalf("%v: %s", err, out)
	}
	for i, p := range all {
		wantPassword(t, p, fmt.Sprint(phrase, " ", i), lines[2*i], strings.TrimSpace(lines[2*i+1]))
	}
}

func TestParseChallenge(t *testing.T) {
	for _, good := range []string{"otp-md5 499 ke1234", " otp-md5\t499  KE1234 ext\r\n", "otp-md5 499 ke1234 ext,foo "} {
		if p, err := ParseChallenge(good); err != nil || p != (Params{MD5, 499, "ke1234"}) {
			t.Errorf("%q: %v, %v", good, p, err)
		}
	}
	for _, bad := range []string{"", "md5 499 ke1234", "otp-md4 499 a", "otp-MD5 499 a", "otp-md5 -1 a", "otp-md5 10000 a", "otp-md5 1", "otp-md5 1 a b", "otp-md5 1 \u212a"} {
		if _, err := ParseChallenge(bad); err == nil {
			t.Errorf("%q was accepted", bad)
		}
	}
}

func TestNewState(t *testing.T) {
	state, err := NewState(NewParams(), phrase)
	if again, _ := ParseState(state.Encode()); err != nil || again != state || state.Remaining() != 498 || state.Seed == NewParams().Seed {
		t.Errorf("%v became %v, %v", state, again, err)
	}
	for _, p := range []Params{{MD5, 1, "a"}, {MD5, 9, "passphrase1"}, {"md4", 9, "a"}} {
		if _, err := NewState(p, "Passphrase1"); err == nil {
			t.Errorf("%v was accepted", p)
		}
	}
}

func FuzzParsers(f *testing.F) {
	for _, seed := range []string{
		"otp-md5 499 ke1234 ext", "hex:8720 33d4 6202 9172", "word:VAST SAUL TAKE SODA SUCH BOLT", "ABE ACE ADA ADD BAD A",
		"init-hex:5bf075d9959d036f:md5 499 ke1235:3712dcb4aa5316c1", "sha1 9 a:3712dcb4aa5316c1",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if p, err := ParseChallenge(text); err == nil {
			if again, err := ParseChallenge(p.Challenge()); err != nil || again != p {
				t.Fatalf("%v became %v, %v", p, again, err)
			}
		}
		if s, err := ParseState(text); err == nil {
			if again, err := ParseState(s.Encode()); err != nil || again != s {
				t.Fatalf("%v became %v, %v", s, again, err)
			}
		}
		if r, err := parseResponse(text); err == nil {
			_, _ = r.format.parseState(r.next)
			for _, f := range []Format{Hex, Words} {
				if again, err := parseResponse(f.Response(r.readings[0])); err != nil || again.readings[0] != r.readings[0] {
					t.Fatalf("%x became %x, %v", r.readings, again.readings, err)
				}
			}
		}
	})
}
