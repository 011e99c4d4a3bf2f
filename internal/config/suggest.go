package config

import (
	"slices"
	"strings"
	"unicode"

	"github.com/amqp-gw/amqp-gw/internal/yamlfile"
)

// A suggestion is what an unknown name may have been meant for. It is empty where any guess would be a wild one.
type suggestion struct {
	names []string
	// nearMiss says that the name is a misspelling of these, and does not just share words with them.
	nearMiss bool
}

// maxSuggestions is how many names a near miss may fit equally well. If more do, none is worth showing.
const maxSuggestions = 2

// suggest tries the surest kind of likeness first.
func suggest(unknown string, known []string) suggestion {
	typed := wordsOf(unknown)
	if !slices.ContainsFunc(typed, isFileWord) { // Or each secret would tie with its own _FILE form.
		known = slices.DeleteFunc(slices.Clone(known), func(name string) bool { return secretOf(name) != name && !isTypo(typed, wordsOf(name)) })
	}
	for _, likeness := range []struct {
		fits     func(typed, name []string) bool
		nearMiss bool
	}{
		{hasSameLetters, true},
		{isTypo, true},
		{hasSimilarWords, true},
		{hasSimilarWordsBesideFillers, true},
		{lacksOneWord, len(typed) > 1},
		{func(typed, name []string) bool { return len(name) > 1 && lacksOneWord(name, typed) }, false},
	} {
		names := slices.DeleteFunc(slices.Clone(known), func(name string) bool { return !likeness.fits(typed, wordsOf(name)) })
		if len(names) > maxSuggestions || len(names) > 1 && !likeness.nearMiss {
			break
		}
		if len(names) > 0 {
			return suggestion{names, likeness.nearMiss}
		}
	}
	return suggestion{}
}

// hint ends a sentence about the unknown name.
func (s suggestion) hint(prefix string) string {
	if len(s.names) == 0 {
		return ""
	}
	return "; the nearest is " + prefix + strings.Join(s.names, " or "+prefix)
}

// wordsOf also turns the terms of other servers into ours: SSL into TLS, and CA CERT into CA.
func wordsOf(name string) (words []string) {
	isSeparator := func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) }
	previous := ""
	for word := range strings.FieldsFuncSeq(strings.ToUpper(name[:min(len(name), 64)]), isSeparator) {
		switch {
		case word == "SSL" && previous == "":
			words = append(words, "TLS")
		case word == "CACERT":
			words = append(words, "CA")
		case word != "CERT" || previous != "CA":
			words = append(words, word)
		}
		previous = word
	}
	return words
}

func hasSameLetters(a, b []string) bool { return strings.Join(a, "") == strings.Join(b, "") }

func isTypo(a, b []string) bool { return isOneSlip(strings.Join(a, ""), strings.Join(b, "")) }

// isOneSlip allows for one letter that is wrong, missing or too many, or for two that have changed places.
func isOneSlip(a, b string) bool {
	_, edits := yamlfile.Nearest(a, []string{b})
	return edits <= 1 || edits == 2 && slices.Equal(slices.Sorted(slices.Values([]rune(a))), slices.Sorted(slices.Values([]rune(b))))
}

// isSimilarWord allows for a slip, an abbreviation such as CERT, or another ending such as POLICIES.
func isSimilarWord(a, b string) bool {
	shorter, common := min(len(a), len(b)), 0
	for common < shorter && a[common] == b[common] {
		common++
	}
	return a == b || shorter >= 3 && (common >= min(shorter, 5) || isOneSlip(a, b))
}

// hasSimilarWords takes the words in any order.
func hasSimilarWords(a, b []string) bool {
	rest := slices.Clone(b)
	for _, word := range a {
		i := slices.IndexFunc(rest, func(other string) bool { return isSimilarWord(word, other) })
		if i < 0 {
			return false
		}
		rest = slices.Delete(rest, i, i+1)
	}
	return len(rest) == 0
}

func isFileWord(word string) bool { return word == "FILE" || word == "PATH" }

// hasSimilarWordsBesideFillers overlooks the words that people add or drop without thinking, as in POLICY or TLS_CERT_FILE.
func hasSimilarWordsBesideFillers(typed, name []string) bool {
	essentials := func(words []string) []string {
		if len(words) > 0 && words[0] == "TLS" {
			words = words[1:]
		}
		return slices.DeleteFunc(slices.Clone(words), func(word string) bool {
			return isFileWord(word) || slices.Contains([]string{"URL", "URI", "PEM", "BUNDLE", "YAML"}, word)
		})
	}
	if len(typed) == 1 && len(typed[0]) < 5 { // One short word, such as USER, is too little to go by unless it is exact.
		return len(essentials(typed)) == 1 && slices.Equal(typed, essentials(name))
	}
	return len(essentials(typed)) > 0 && hasSimilarWords(essentials(typed), essentials(name))
}

func lacksOneWord(short, long []string) bool {
	for i := range long {
		if len(short) > 0 && slices.Equal(short, slices.Delete(slices.Clone(long), i, i+1)) {
			return true
		}
	}
	return false
}
