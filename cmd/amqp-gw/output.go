package main

import (
	"encoding/json"
	"os"
	"strconv"
	"strings"
	"unicode"
)

// printJSON also escapes the controls that JSON lets stand, such as CSI and the right-to-left override.
func printJSON[T any](value T) error { return json.NewEncoder(escaping{os.Stdout}).Encode(value) }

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
