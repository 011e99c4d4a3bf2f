package yamlfile

import (
	"fmt"
	"strings"
	"testing"
)

var format = Format{Fence: "fence %d", NoBreakSpace: "space %d", Unquoted: "quotes %d"}

func TestAliasesAreReplaced(t *testing.T) {
	root, err := format.Parse("a: &x [&y b]\n*y : *x\n")
	if err != nil {
		t.Fatal(err)
	}
	if key, value := root.Content[2], root.Content[3]; key.Value != "b" || value != root.Content[1] {
		t.Errorf("got %+v and %+v", key, value)
	}
}

func TestErrorsNameTheCauseAndQuoteNoValue(t *testing.T) {
	doubling := "- &a0 SECRET\n"
	for i := range 100 {
		doubling += fmt.Sprintf("- &a%d [*a%d, *a%[2]d]\n", i+1, i)
	}
	for text, want := range map[string]string{
		doubling:                       "larger than the limit of 8 MiB",
		"a: &SECRET [b, *SECRET]":      "larger than the limit of 8 MiB",
		"# it's\na: *SECRET # it's":    "takes for an alias; put it in quotes (quotes 2)",
		"a: &x b\nc: *x\nd:\n\t- e":    "line 4 is indented with a tab",
		"a: '\u00a0'\n# \u00a0\nb: *.": "(quotes 3)",
	} {
		if _, err := format.Parse(text); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "SECRET") {
			t.Errorf("%.40q: got %v, want %q", text, err, want)
		}
	}
}

func TestASlipElsewhereIsNotBlamed(t *testing.T) {
	for _, harmless := range []string{"x: &x y\nz: *x", "x: y\u00a0z"} {
		if _, err := format.Parse(harmless + "\na: b\n  c: d"); err == nil || strings.Contains(err.Error(), "(") {
			t.Errorf("%q: got %v", harmless, err)
		}
	}
}
