// Package suggest turns the gateway's log of who used what into a policy that allows that and no more.
package suggest

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"io"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// maxLine is far above the longest line that the gateway writes about a link with ordinary names.
const maxLine = 1 << 20

// line holds the fields that package events writes, and those in which log collectors wrap a line.
type line struct {
	Msg, User, Route, Vhost, Dialect, Direction, Node string
	Unverified                                        bool

	PolicyMode    string              `json:"policy_mode"`
	BrokerRefused bool                `json:"broker_refused"`
	Needs         map[string][]string `json:"needs"`
	Wider         map[string][]string `json:"needs_wider"`
	Partial       map[string][]string `json:"needs_part_of"`
	NoRuleAllows  string              `json:"no_rule_allows"`

	Journal json.RawMessage `json:"MESSAGE"` // of journalctl -o json
	Docker  string          `json:"log"`
}

// Read takes in one log. It may be compressed with gzip, or be UTF-16 as PowerShell saves it.
func (s *Seen) Read(log io.Reader) error {
	in := bufio.NewReader(log)
	if log = in; hasPrefix(in, "\x1f\x8b") {
		var err error
		if log, err = gzip.NewReader(in); err != nil {
			return err
		}
	}
	lines := bufio.NewReaderSize(transform.NewReader(log, unicode.BOMOverride(transform.Nop)), maxLine)
	for {
		text, err := lines.ReadSlice('\n')
		if errors.Is(err, bufio.ErrBufferFull) {
			s.damaged++
			for errors.Is(err, bufio.ErrBufferFull) {
				_, err = lines.ReadSlice('\n')
			}
		} else {
			for part := range bytes.SplitSeq(text, []byte("\r")) {
				s.readLine(part, true)
			}
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

func hasPrefix(in *bufio.Reader, prefix string) bool {
	start, _ := in.Peek(len(prefix))
	return string(start) == prefix
}

// readLine reads the object at the line's first brace, after whatever a collector has put before it. It never
// looks for another further on, which could lie in a name that a client chose.
func (s *Seen) readLine(text []byte, mayBeWrapped bool) {
	if wrapped, found := bytes.CutPrefix(bytes.TrimSpace(text), []byte(`"MESSAGE" : `)); found && mayBeWrapped { // journalctl -o json-pretty
		s.readLine(unwrap(bytes.TrimSuffix(wrapped, []byte(","))), false)
		return
	}
	start := bytes.IndexByte(text, '{')
	if start < 0 {
		return
	}
	var l line
	switch err := json.NewDecoder(bytes.NewReader(text[start:])).Decode(&l); {
	// The decoder would put another character in place of one in a legacy code page.
	case (err != nil || !utf8.Valid(text[start:])) && bytes.HasPrefix(text[start:], []byte(`{"level":`)):
		s.damaged++
	case err != nil:
	case l.Msg != "":
		s.add(l)
	case mayBeWrapped:
		s.readLine(append(unwrap(l.Journal), l.Docker...), false)
	}
}

// unwrap reads a journal's field, which is a string or, if it is not printable, a list of bytes.
func unwrap(field json.RawMessage) (text []byte) {
	var printable string
	if json.Unmarshal(field, &printable) == nil {
		return []byte(printable)
	}
	_ = json.Unmarshal(field, &text) // Anything else holds no line.
	return text
}
