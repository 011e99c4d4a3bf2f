package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"strconv"
	"strings"
	"text/tabwriter"
	"unicode"
	"unicode/utf16"

	"go.uber.org/zap/zapcore"
)

// jsonOutput also escapes the controls that JSON lets stand, such as CSI and the right-to-left override.
func jsonOutput() *json.Encoder { return json.NewEncoder(escaping{os.Stdout}) }

// newTable starts a table on standard output, whose rows have tabs between their cells.
func newTable(columns ...string) *tabwriter.Writer {
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, strings.Join(columns, "\t"))
	return table
}

// printable escapes control characters, so that a peer's text cannot drive the terminal.
func printable(text string) string {
	var out strings.Builder
	for _, r := range text {
		if unicode.IsGraphic(r) {
			out.WriteRune(r)
		} else {
			out.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return out.String()
}

// printableLines is printable for a list of problems. Later lines are indented,
// so that none can pass for a message of its own.
func printableLines(text string) string {
	lines := strings.Split(text, "\n")
	for i, line := range lines {
		lines[i] = printable(line)
	}
	return strings.Join(lines, "\n  ")
}

// escaping does for DEL, C1 controls and invisible characters, such as those that reverse
// the direction of text, what zap does only below U+0020. It writes them as JSON does.
type escaping struct{ zapcore.WriteSyncer }

func needsEscape(r rune) bool { return r > '~' && !unicode.IsGraphic(r) }

func (e escaping) Write(line []byte) (int, error) {
	if !bytes.ContainsFunc(line, needsEscape) {
		return e.WriteSyncer.Write(line)
	}
	var escaped bytes.Buffer
	for _, r := range string(line) {
		if !needsEscape(r) {
			escaped.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&escaped, `\u%04x`, unit)
		}
	}
	_, err := escaped.WriteTo(e.WriteSyncer)
	return len(line), err
}

func printWarnings(warnings []string) {
	for _, warning := range warnings {
		fmt.Fprintln(os.Stderr, "warning:", printable(warning))
	}
}

// reportDone says what was done to name, unless err says why it was not.
func reportDone(err error, format, name string) error {
	if err == nil {
		fmt.Printf(format+"\n", name)
	}
	return err
}
