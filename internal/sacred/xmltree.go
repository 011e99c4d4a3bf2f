package sacred

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/amqp-gw/amqp-gw/internal/beep"
)

const (
	maxDepth    = 32
	maxTagBytes = 16 << 10

	xmlNamespace   = "http://www.w3.org/XML/1998/namespace"
	xmlnsNamespace = "http://www.w3.org/2000/xmlns/"
	xmlSpace       = " \t\r\n"
)

// element is a node of a parsed document. It remembers its source text, because a credential's
// parts may be signed and must come back as they were written.
type element struct {
	name       xml.Name // Space is the prefix, as in attrs
	namespace  string
	attrs      []xml.Attr
	declared   map[string]string // namespaces by prefix
	parent     *element
	children   []*element
	text       []byte // the character data directly inside
	start      int    // offsets in the document: of the start tag, and around the content
	innerStart int
	innerEnd   int
}

// resolve returns the namespace that prefix stands for at e.
func (e *element) resolve(prefix string) (namespace string, declared bool) {
	for ; e != nil; e = e.parent {
		if namespace, ok := e.declared[prefix]; ok {
			return namespace, true
		}
	}
	if prefix == "xml" {
		return xmlNamespace, true
	}
	return "", prefix == ""
}

func declaredPrefix(attr xml.Attr) (string, bool) {
	if attr.Name.Space == "xmlns" {
		return attr.Name.Local, true
	}
	return "", attr.Name == xml.Name{Local: "xmlns"}
}

// tagReader keeps the decoder from building a start tag of unbounded size.
type tagReader struct {
	*bytes.Reader
	left int
}

func (r *tagReader) ReadByte() (byte, error) {
	if r.left--; r.left < 0 {
		return 0, refuse(beep.CodeFailed, fmt.Sprintf("an XML tag is longer than %d bytes", maxTagBytes))
	}
	return r.Reader.ReadByte()
}

// parseXML reads a namespace-well-formed document of at most maxNodes elements and attributes.
// It is stricter than encoding/xml, since what it accepts is later sent to other parsers.
func parseXML(document []byte, maxNodes int) (*element, error) {
	root, err := buildTree(document, maxNodes)
	if err != nil && Code(err) == 0 {
		err = refuse(beep.CodeSyntax, fmt.Sprintf("poorly-formed XML: %.200q", err.Error()))
	}
	return root, err
}

func buildTree(document []byte, maxNodes int) (*element, error) {
	if !utf8.Valid(document) || bytes.ContainsFunc(document, notXMLChar) {
		return nil, errors.New("it is not UTF-8, or holds control characters")
	}
	reader := &tagReader{Reader: bytes.NewReader(document)}
	decoder := xml.NewDecoder(reader)
	var root, open *element
	for depth, nodes := 0, 0; ; {
		from := int(decoder.InputOffset())
		reader.left = len(document) + 1
		if rest := document[from:]; len(rest) > 1 && rest[0] == '<' && rest[1] != '!' {
			reader.left = maxTagBytes
		}
		token, err := decoder.RawToken()
		if errors.Is(err, io.EOF) && root != nil && open == nil {
			return root, nil
		}
		if errors.Is(err, io.EOF) {
			return nil, errors.New("the document ends early")
		}
		if err != nil {
			return nil, err
		}
		to := int(decoder.InputOffset())
		source := document[from:to]
		switch token := token.(type) {
		case xml.StartElement:
			if depth++; depth > maxDepth {
				return nil, refuse(beep.CodeFailed, fmt.Sprintf("the XML is nested deeper than %d levels", maxDepth))
			}
			if nodes += 1 + len(token.Attr); nodes > maxNodes {
				return nil, refuse(beep.CodeFailed, fmt.Sprintf("the XML has more than %d elements and attributes", maxNodes))
			}
			e := &element{name: token.Name, attrs: token.Attr, parent: open, start: from, innerStart: to}
			switch {
			case open != nil:
				open.children = append(open.children, e)
			case root != nil:
				return nil, errors.New("there is a second root element")
			default:
				root = e
			}
			open, err = e, e.bind(source)
		case xml.EndElement:
			if open == nil || open.name != token.Name {
				return nil, fmt.Errorf("unexpected </%s>", token.Name.Local)
			}
			open.innerEnd = from
			open, depth = open.parent, depth-1
		case xml.CharData:
			switch {
			case open != nil:
				open.text = append(open.text, token...)
				err = checkReferences(source)
			case len(bytes.Trim(source, xmlSpace+byteOrderMark)) > 0:
				err = errors.New("there is text outside the root element")
			}
		case xml.ProcInst:
			if !instruction.Match(source) || (root != nil && strings.EqualFold(token.Target, "xml")) {
				err = errors.New("a processing instruction is misplaced or malformed")
			}
		case xml.Directive:
			err = errors.New("a DOCTYPE is not allowed")
		}
		if err != nil {
			return nil, err
		}
	}
}

const byteOrderMark = "\uFEFF"

func notXMLChar(r rune) bool {
	return (r < ' ' && r != '\t' && r != '\r' && r != '\n') || r == 0xFFFE || r == 0xFFFF
}

var (
	instruction  = regexp.MustCompile(`^<\?[^\s:?]+(\s|\?>$)`)
	spacedAttrs  = regexp.MustCompile(`^<[^\s"']+(\s+[^\s"'=]+\s*=\s*("[^"]*"|'[^']*'))*\s*/?>$`)
	localName    = regexp.MustCompile(`^[\pL_][^:]*$`)
	errSurrogate = errors.New("a character reference names a surrogate")
)

// checkReferences finds the one kind of bad character reference that encoding/xml lets through.
func checkReferences(source []byte) error {
	if bytes.HasPrefix(source, []byte("<![CDATA[")) {
		return nil
	}
	for {
		_, rest, found := bytes.Cut(source, []byte("&#"))
		if !found {
			return nil
		}
		var digits []byte
		digits, source, _ = bytes.Cut(rest, []byte(";"))
		base := 10
		if hex, ok := bytes.CutPrefix(digits, []byte("x")); ok {
			digits, base = hex, 16
		}
		if r, err := strconv.ParseInt(string(digits), base, 32); err != nil || !utf8.ValidRune(rune(r)) {
			return errSurrogate
		}
	}
}

// bind checks the start tag and resolves the element's namespace.
func (e *element) bind(tag []byte) error {
	if len(e.attrs) > 1 && !spacedAttrs.Match(tag) {
		return fmt.Errorf("the attributes of <%s> lack a space between them", e.name.Local)
	}
	for _, attr := range e.attrs {
		if prefix, ok := declaredPrefix(attr); ok {
			if e.declared == nil {
				e.declared = map[string]string{}
			}
			e.declared[prefix] = attr.Value
		}
	}
	var declared bool
	if e.namespace, declared = e.resolve(e.name.Space); !declared || !localName.MatchString(e.name.Local) {
		return fmt.Errorf("<%s> has an undeclared prefix or a bad name", qualified(e.name))
	}
	seen := map[xml.Name]bool{}
	for _, attr := range e.attrs {
		name, valid := attr.Name, localName.MatchString(attr.Name.Local)
		if prefix, ok := declaredPrefix(attr); ok {
			valid = valid && prefix != "xmlns" && attr.Value != xmlnsNamespace &&
				(prefix == "xml") == (attr.Value == xmlNamespace) && (prefix == "" || attr.Value != "")
		} else if name.Space != "" {
			name.Space, declared = e.resolve(name.Space)
			valid = valid && declared
		}
		if !valid || seen[name] {
			return fmt.Errorf("attribute %s is repeated, reserved or has an undeclared prefix", qualified(attr.Name))
		}
		seen[name] = true
	}
	return checkReferences(tag)
}

func qualified(name xml.Name) string {
	if name.Space == "" {
		return name.Local
	}
	return name.Space + ":" + name.Local
}

var (
	textEscaper = strings.NewReplacer("&", "&amp;", "<", "&lt;", ">", "&gt;", "\r", "&#13;")
	attrEscaper = strings.NewReplacer("&", "&amp;", "<", "&lt;", `"`, "&quot;", "\r", "&#13;", "\n", "&#10;", "\t", "&#9;")
)

// textElement writes <name>text</name>.
func textElement(name, text string) string {
	return "<" + name + ">" + textEscaper.Replace(text) + "</" + name + ">"
}

func attribute(name, value string) string {
	return " " + name + `="` + attrEscaper.Replace(value) + `"`
}
