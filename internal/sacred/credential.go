package sacred

import (
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/beep"
)

// Credential is what an account stores under a selector (RFC 3767 section 2.3.4).
type Credential struct {
	Selector string
	// LastModified is the server's. To replace a credential, upload the value last downloaded.
	LastModified time.Time
	Payload      Payload
	// TimeToLive is a hint in seconds, as uploaded, or empty.
	TimeToLive string

	clientInfo string // the whole element
}

// Payload is a credential's content: any ds:KeyInfo, kept as XML. The zero value is no payload.
type Payload struct {
	xml     string // the whole element
	content []byte
	isFile  bool
}

// FilePayload carries bytes as a SacredPKCS15 element, the one form that every implementation supports.
func FilePayload(content []byte) Payload {
	encoded := base64.StdEncoding.EncodeToString(content)
	return Payload{
		xml:     "<Payload" + sacredPrefix + ">" + textElement("sacred:SacredPKCS15", encoded) + "</Payload>",
		content: content,
		isFile:  true,
	}
}

// File returns the bytes of a payload that holds one SacredPKCS15 element.
func (p Payload) File() ([]byte, error) {
	if !p.isFile {
		return nil, errors.New("the credential's payload is not one SacredPKCS15 element")
	}
	return p.content, nil
}

// XML returns the Credential element.
func (c Credential) XML() string {
	return credentialHead(c.Selector, c.LastModified) + c.marshalBody() + "</Credential>"
}

func credentialHead(selector string, modified time.Time) string {
	return "<Credential>" + textElement("CredentialSelector", selector) + textElement("LastModified", formatTime(modified))
}

// marshalBody writes the elements after LastModified. They declare every namespace that they use,
// so the store keeps them as they are and a download only has to join them.
func (c Credential) marshalBody() string {
	body := c.Payload.xml
	if c.TimeToLive != "" {
		body += textElement("TimeToLive", c.TimeToLive)
	}
	return body + c.clientInfo
}

// credential reads a Credential element and returns its ProcessInfo, if any.
func (p *parser) credential(e *element) (Credential, *element) {
	fields := p.fields(e, "CredentialSelector", "LastModified", "Payload?", "TimeToLive?", "ProcessInfo?", "ClientInfo?")
	c := Credential{Selector: p.trimmed(fields["CredentialSelector"]), TimeToLive: p.text(fields["TimeToLive"])}
	// For a new credential the value "can be anything" (section 2.2.1). The zero time matches no stored one.
	c.LastModified, _ = parseTime(p.trimmed(fields["LastModified"]))
	if payload := fields["Payload"]; payload != nil {
		c.Payload = p.payload(payload)
	}
	if info := fields["ClientInfo"]; info != nil {
		if len(info.children) == 0 || hasText(info) || slices.ContainsFunc(info.children, isSacred) {
			p.invalid("ClientInfo must hold elements of other namespaces, and nothing else")
		}
		c.clientInfo = p.detach(info, true)
	}
	return c, fields["ProcessInfo"]
}

func (p *parser) payload(e *element) Payload {
	if len(e.children) == 0 {
		p.invalid("Payload must hold an element, such as SacredPKCS15")
	}
	var payload Payload
	files := 0
	for _, child := range e.children {
		_, ownDefault := child.declared[""]
		switch {
		case child.namespace == "" && (ownDefault || !child.is("SacredPKCS15")):
			p.invalid(fmt.Sprintf("%.60q in Payload needs a namespace", child.name.Local))
		case child.is("SacredPKCS15"):
			payload.content = p.base64(child)
			files++
		}
	}
	payload.xml, payload.isFile = p.detach(e, false), files == 1
	return payload
}

// detach returns a Payload or ClientInfo element that means the same in any document. The content
// keeps its bytes, and the prefixes in scope are declared on the element: any of them may be used
// in text, as xsi:type does. The default namespace cannot be, since Payload itself must have none,
// so each child that inherited it gets the declaration.
func (p *parser) detach(e *element, qualify bool) string {
	var attrs strings.Builder
	prefixes := map[string]string{}
	for scope := e; scope != nil; scope = scope.parent {
		for _, attr := range scope.attrs {
			prefix, declares := declaredPrefix(attr)
			_, shadowed := prefixes[prefix]
			if declares && prefix != "" && !shadowed {
				prefixes[prefix] = attr.Value
				attrs.WriteString(attribute(qualified(attr.Name), attr.Value))
			} else if !declares && scope == e {
				attrs.WriteString(attribute(qualified(attr.Name), attr.Value))
			}
		}
	}
	name := e.name.Local
	if qualify {
		prefix := "sacred"
		for prefixes[prefix] != "" && prefixes[prefix] != namespace {
			prefix += "_"
		}
		if prefixes[prefix] == "" {
			attrs.WriteString(attribute("xmlns:"+prefix, namespace))
		}
		name = prefix + ":" + name
	}

	var out strings.Builder
	out.WriteString("<" + name + p.added(attrs.String()) + ">")
	inherited, _ := e.resolve("")
	copied := e.innerStart
	for _, child := range e.children {
		childDefault := inherited
		if child.namespace == "" {
			childDefault = namespace // an unqualified SacredPKCS15
		}
		if _, own := child.declared[""]; own || childDefault == "" || p.err != nil {
			continue
		}
		nameEnd := child.start + len("<") + len(qualified(child.name))
		out.Write(p.document[copied:nameEnd])
		out.WriteString(p.added(attribute("xmlns", childDefault)))
		copied = nameEnd
	}
	out.Write(p.document[copied:e.innerEnd])
	out.WriteString("</" + name + ">")
	return out.String()
}

// added accounts for a copied declaration, so that copies cannot blow a small message up.
func (p *parser) added(declaration string) string {
	const allowance = 64 << 10
	if p.addedBytes += len(declaration); p.addedBytes > len(p.document)+allowance {
		p.fail(refuse(beep.CodeFailed, "the XML declares too many namespaces"))
		return ""
	}
	return declaration
}

func formatTime(t time.Time) string { return t.UTC().Format(time.RFC3339Nano) }

// parseTime reads an xs:dateTime. One without a zone is taken as UTC.
func parseTime(text string) (time.Time, bool) {
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05"} {
		if t, err := time.Parse(layout, text); err == nil && t.UTC().Year() >= 1 && t.UTC().Year() <= 9999 {
			return t.UTC(), true
		}
	}
	return time.Time{}, false
}
