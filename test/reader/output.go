package reader

import (
	"regexp"
	"strings"
)

var (
	// A command shows its prompts only on a terminal.
	prompt = regexp.MustCompile(`^(\w+ )?([Pp]assword|Again)[^:]*:$`)
	// Times and dates differ from run to run.
	varying = regexp.MustCompile(`\b\d+(\.\d+)? ms\b|\b\d{4}-\d\d-\d\d(T[\d:.]+Z)?|\b\d\d:\d\d:\d\d(\.\d+)?`)
)

// Matches reports whether output is what a page shows. Spacing, blank lines, password prompts,
// dates and times do not count. "..." stands for any text within a line, or alone for any lines.
func Matches(shown, output string) bool {
	var pattern strings.Builder
	for line := range strings.Lines(normalize(shown)) {
		if line == "...\n" {
			pattern.WriteString(`(?:.*\n)*`)
		} else {
			pattern.WriteString(strings.ReplaceAll(regexp.QuoteMeta(line), `\.\.\.`, ".*"))
		}
	}
	return regexp.MustCompile(`\A` + pattern.String() + `\z`).MatchString(normalize(output))
}

func normalize(text string) string {
	var lines strings.Builder
	for line := range strings.Lines(varying.ReplaceAllString(text, "TIME")) {
		if line = strings.Join(strings.Fields(line), " "); line != "" && !prompt.MatchString(line) {
			lines.WriteString(line + "\n")
		}
	}
	return lines.String()
}
