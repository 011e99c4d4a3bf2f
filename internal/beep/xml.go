package beep

import (
	"bytes"
	"encoding/base64"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"
)

const (
	maxXMLDepth    = 64
	maxXMLChildren = 1024
	xmlSpace       = " \t\r\n"
)

// An element is a document's root or a child of it: no message of the core profiles goes deeper.
type element struct {
	name     string
	attrs    map[string]string
	text     []byte // character data directly inside
	inner    []byte // everything between the tags, as written
	nested   bool   // whether it holds elements
	children []*element
}

func (e *element) trimmedText() []byte { return bytes.Trim(e.text, xmlSpace) }

// base64Text decodes the element's text, in which peers put line breaks and indentation.
func (e *element) base64Text() ([]byte, error) { return decodeBase64(e.text) }

func decodeBase64(text []byte) ([]byte, error) {
	digits := slices.DeleteFunc(bytes.Clone(text), func(c byte) bool { return strings.IndexByte(xmlSpace, c) >= 0 })
	return base64.StdEncoding.AppendDecode([]byte{}, digits)
}

// parseXML reads application/beep+xml (RFC 3080, 6.4). It tolerates the XML declaration, which
// the examples of other RFCs carry, and refuses DOCTYPE and all but the predefined entities.
func parseXML(doc []byte) (*element, error) {
	var (
		dec    = xml.NewDecoder(bytes.NewReader(doc))
		open   [2]*element
		starts [2]int64
		depth  int
	)
	for {
		before := dec.InputOffset()
		token, err := dec.Token()
		if errors.Is(err, io.EOF) {
			if open[0] == nil {
				return nil, errors.New("no XML element")
			}
			return open[0], nil
		}
		if err != nil {
			return nil, fmt.Errorf("poorly-formed XML: %.100q", err.Error())
		}
		switch t := token.(type) {
		case xml.StartElement:
			switch {
			case depth == 0 && open[0] != nil:
				return nil, errors.New("more than one root element")
			case depth == maxXMLDepth:
				return nil, fmt.Errorf("XML nested deeper than %d elements", maxXMLDepth)
			case depth == 1 && len(open[0].children) == maxXMLChildren:
				return nil, fmt.Errorf("an element with more than %d children", maxXMLChildren)
			}
			if depth < len(open) {
				if open[depth], err = newElement(t); err != nil {
					return nil, err
				}
				starts[depth] = dec.InputOffset()
			}
			if depth == 1 {
				open[0].children = append(open[0].children, open[1])
			}
			if depth > 0 && depth <= len(open) {
				open[depth-1].nested = true
			}
			depth++
		case xml.EndElement:
			if depth--; depth < len(open) {
				open[depth].inner = doc[starts[depth]:before]
			}
		case xml.CharData:
			if depth == 0 && len(bytes.Trim(t, xmlSpace+"\ufeff")) > 0 {
				return nil, errors.New("text outside the root element")
			}
			if depth > 0 && depth <= len(open) {
				open[depth-1].text = append(open[depth-1].text, t...)
			}
		case xml.Directive:
			return nil, errors.New("DOCTYPE and other declarations are not allowed")
		}
	}
}

func newElement(t xml.StartElement) (*element, error) {
	el := &element{name: t.Name.Local, attrs: map[string]string{}}
	for _, a := range t.Attr {
		name := a.Name.Local
		if a.Name.Space == "http://www.w3.org/XML/1998/namespace" {
			name = "xml:" + name
		} else if a.Name.Space != "" {
			continue // none of the core profiles has one
		}
		if _, twice := el.attrs[name]; twice {
			return nil, fmt.Errorf("attribute %.40q appears twice", name)
		}
		el.attrs[name] = a.Value
	}
	return el, nil
}

// attribute renders an attribute with its leading space, or nothing for an empty value.
func attribute(name, value string) string {
	if value == "" {
		return ""
	}
	return " " + name + "='" + escape(value) + "'"
}

func escape(text string) string {
	var b strings.Builder
	_ = xml.EscapeText(&b, []byte(text)) // a Builder does not fail
	return b.String()
}

// rawElement renders an element from its name with any attributes, and content that is XML already.
func rawElement(tag, content string) []byte {
	if content == "" {
		return []byte("<" + tag + " />")
	}
	name, _, _ := strings.Cut(tag, " ")
	return []byte("<" + tag + ">" + content + "</" + name + ">")
}

func textElement(tag, text string) []byte { return rawElement(tag, escape(text)) }

// isXMLText reports whether b holds only characters that XML 1.0 allows.
func isXMLText(b []byte) bool {
	return utf8.Valid(b) && !bytes.ContainsFunc(b, func(r rune) bool {
		return r < ' ' && !strings.ContainsRune(xmlSpace, r) || r == 0xfffe || r == 0xffff
	})
}
