package sacred

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"slices"
	"strings"

	"github.com/amqp-gw/amqp-gw/internal/beep"
)

// parser reads messages out of a tree. It keeps the first error, and its methods take a missing
// element, so that a message's reader is a straight line.
type parser struct {
	document   []byte
	addedBytes int
	err        error
}

func (p *parser) fail(err error) {
	if p.err == nil {
		p.err = err
	}
}

func (p *parser) invalid(text string) { p.fail(refuse(beep.CodeParameterSyntax, text)) }

// isSacred takes qualified and unqualified names alike: the schema mixes them, and peers guess.
func isSacred(e *element) bool { return e.namespace == namespace || e.namespace == "" }

func (e *element) is(name string) bool { return e.name.Local == name && isSacred(e) }

// all returns the children called name.
func (e *element) all(name string) []*element {
	if e == nil {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(e.children), func(child *element) bool { return !child.is(name) })
}

// first returns the first child called name, or nil.
func (e *element) first(name string) *element {
	if all := e.all(name); len(all) > 0 {
		return all[0]
	}
	return nil
}

func hasText(e *element) bool { return len(bytes.Trim(e.text, xmlSpace)) > 0 }

// fields returns e's children, which must be among names and occur once. A name ending in ? is optional.
func (p *parser) fields(e *element, names ...string) map[string]*element {
	if e == nil {
		return nil
	}
	fields := map[string]*element{}
	for _, child := range e.children {
		name := child.name.Local
		if !isSacred(child) || fields[name] != nil || (!slices.Contains(names, name) && !slices.Contains(names, name+"?")) {
			p.invalid(fmt.Sprintf("%.60q is unexpected or repeated in %s", name, e.name.Local))
			return nil
		}
		fields[name] = child
	}
	for _, name := range names {
		if fields[name] == nil && !strings.HasSuffix(name, "?") {
			p.invalid(fmt.Sprintf("%s lacks %s", e.name.Local, name))
		}
	}
	if hasText(e) {
		p.invalid(fmt.Sprintf("%s holds text outside its elements", e.name.Local))
	}
	return fields
}

func (p *parser) text(e *element) string {
	if e == nil {
		return ""
	}
	if len(e.children) > 0 {
		p.invalid(fmt.Sprintf("%s must hold text alone", e.name.Local))
	}
	return string(e.text)
}

func (p *parser) trimmed(e *element) string { return strings.Trim(p.text(e), xmlSpace) }

// The decoder skips line ends by itself.
var blanks = strings.NewReplacer(" ", "", "\t", "")

func (p *parser) base64(e *element) []byte {
	decoded, err := base64.StdEncoding.Strict().DecodeString(blanks.Replace(p.text(e)))
	if err != nil {
		p.invalid(fmt.Sprintf("%s is not base64", e.name.Local))
	}
	return decoded
}
