package digestmd5

import (
	"fmt"
	"strings"
)

const space = " \t\r\n"

// directives holds the values of each directive, unquoted, by its name in lower case.
type directives map[string][]string

func invalid(problem string) error { return fmt.Errorf("%w: %s", ErrInvalid, problem) }

// parseDirectives reads a list of name=value (section 7), in which elements may be empty.
func parseDirectives(message []byte, limit int) (directives, error) {
	if len(message) > limit {
		return nil, invalid(fmt.Sprintf("longer than %d octets", limit))
	}
	d := directives{}
	rest := string(message)
	for {
		if rest = strings.TrimLeft(rest, space+","); rest == "" {
			return d, nil
		}
		var name, value string
		name, rest = cutToken(rest)
		var ok bool
		if rest, ok = strings.CutPrefix(strings.TrimLeft(rest, space), "="); !ok || name == "" {
			return nil, invalid("expected name=value")
		}
		if rest = strings.TrimLeft(rest, space); strings.HasPrefix(rest, `"`) {
			value, rest, ok = cutQuoted(rest)
		} else {
			value, rest = cutToken(rest)
			ok = value != ""
		}
		if rest = strings.TrimLeft(rest, space); !ok || rest != "" && rest[0] != ',' {
			return nil, invalid(fmt.Sprintf("the value of %.40q is neither a token nor a quoted string", name))
		}
		name = strings.ToLower(name)
		d[name] = append(d[name], value)
	}
}

func cutToken(s string) (token, rest string) {
	end := strings.IndexFunc(s, func(r rune) bool { return r <= ' ' || r > '~' || strings.ContainsRune(`()<>@,;:\"/[]?={}`, r) })
	if end < 0 {
		return s, ""
	}
	return s[:end], s[end:]
}

func cutQuoted(s string) (value, rest string, ok bool) {
	var b []byte
	for i := 1; i < len(s); i++ {
		switch c := s[i]; {
		case c == '"':
			return string(b), s[i+1:], true
		case c == '\\' && i+1 < len(s):
			i++
		case isControl(c) && !strings.ContainsRune(space, rune(c)):
			return "", "", false
		}
		b = append(b, s[i])
	}
	return "", "", false
}

func isControl(c byte) bool { return c < ' ' || c == 0x7f }

func quote(value string) string {
	b := []byte{'"'}
	for _, c := range []byte(value) {
		if c == '"' || c == '\\' || isControl(c) {
			b = append(b, '\\')
		}
		b = append(b, c)
	}
	return string(append(b, '"'))
}

// check requires a value for each of the required directives, and allows none of them or of the optional ones twice.
func (d directives) check(required, optional []string) error {
	for _, name := range required {
		if d.get(name, "") == "" {
			return invalid(name + " is missing")
		}
	}
	for _, name := range append(required, optional...) {
		if len(d[name]) > 1 {
			return invalid(name + " appears twice")
		}
	}
	if !strings.EqualFold(d.get("charset", "utf-8"), "utf-8") {
		return invalid("charset is not utf-8")
	}
	return nil
}

func (d directives) get(name, absent string) string {
	if len(d[name]) == 0 {
		return absent
	}
	return d[name][0]
}

// utf8 reports whether names are in UTF-8, and not ISO 8859-1.
func (d directives) utf8() bool { return len(d["charset"]) > 0 }
