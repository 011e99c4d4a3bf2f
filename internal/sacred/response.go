package sacred

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/amqp-gw/amqp-gw/internal/beep"
	"github.com/amqp-gw/amqp-gw/internal/sacred/store"
)

const okReply = "<ok />"

// Info is what a server says about creating an account.
type Info struct {
	ServerID string   `json:"server_id"`
	Status   string   `json:"status"` // for people to read
	Realms   []string `json:"realms"`
	// Invitations tells whether the server takes our invitation extension.
	Invitations bool `json:"invitations"`
	// OTP tells whether it takes our extension for one-time passwords.
	OTP bool `json:"otp"`

	// From the session, and not the InfoResponse:
	Dialect    beep.Dialect `json:"dialect"`
	Mechanisms []string     `json:"mechanisms"`
}

func (i Info) marshal() []byte {
	content := textElement("Status", i.Status) + textElement("ServerId", i.ServerID) + "<sacred:AuthParams><DigestMD5AuthParams>"
	for _, realm := range i.Realms {
		content += textElement("Realm", realm)
	}
	content += "</DigestMD5AuthParams>"
	if i.OTP {
		content += extension("OTP", "")
	}
	content += "</sacred:AuthParams>"
	if i.Invitations {
		content += invitationInfo("")
	}
	return message("InfoResponse", content)
}

func marshalDownload(credentials []store.Credential) []byte {
	var content strings.Builder
	for _, credential := range credentials {
		content.WriteString(credentialHead(credential.Selector, credential.Modified))
		content.Write(credential.Body)
		content.WriteString("</Credential>")
	}
	return message("DownloadResponse", content.String())
}

// parseReply hands the root of a positive reply, which must be called name, to read. Its errors
// carry no reply code, since the server gave none.
func parseReply(document []byte, name string, read func(*parser, *element)) error {
	root, err := parseXML(document, maxReplyNodes)
	p := parser{document: document, err: err}
	if err == nil && !root.is(name) {
		p.invalid(fmt.Sprintf("%.60q came in place of %s", root.name.Local, name))
	}
	if p.err == nil {
		read(&p, root)
	}
	if p.err != nil {
		return fmt.Errorf("the SACRED server's reply cannot be used: %s", refusal(p.err).Text)
	}
	return nil
}

// errorInReply finds an error element that a server sent in a positive reply, as some BEEP stacks do.
func errorInReply(document []byte) error {
	const maxErrorNodes = 4
	if root, err := parseXML(document[:min(len(document), maxTagBytes)], maxErrorNodes); err == nil && root.is("error") {
		refused := &beep.Error{Text: strings.Trim(string(root.text), xmlSpace)}
		for _, attr := range root.attrs {
			if attr.Name.Local == "code" && len(attr.Value) == 3 {
				refused.Code, _ = strconv.Atoi(attr.Value)
			}
		}
		return refused
	}
	return nil
}

func parseOK(document []byte) error { return parseReply(document, "ok", func(*parser, *element) {}) }

// parseInfo disregards what it does not know (section 2.1.1).
func parseInfo(document []byte) (Info, error) {
	var info Info
	err := parseReply(document, "InfoResponse", func(p *parser, root *element) {
		info.Status, info.ServerID = p.trimmed(root.first("Status")), p.trimmed(root.first("ServerId"))
		for _, params := range root.first("AuthParams").all("DigestMD5AuthParams") {
			for _, realm := range params.all("Realm") {
				info.Realms = append(info.Realms, p.trimmed(realm))
			}
		}
		if len(info.Realms) == 0 {
			p.invalid("it names no DIGEST-MD5 realm")
		}
		info.OTP = slices.ContainsFunc(extensions(root.first("AuthParams")), isOTP)
		info.Invitations = slices.ContainsFunc(extensions(root.first("ProcessInfo")), isInvitation)
	})
	return info, err
}

func parseDownload(document []byte) ([]Credential, error) {
	var credentials []Credential
	err := parseReply(document, "DownloadResponse", func(p *parser, root *element) {
		for _, e := range root.all("Credential") {
			if len(credentials) == maxReplyCredentials {
				p.fail(refuse(beep.CodeFailed, fmt.Sprintf("it holds more than %d credentials", maxReplyCredentials)))
			}
			if p.err != nil {
				return
			}
			credential, _ := p.credential(e)
			credentials = append(credentials, credential)
		}
		if len(credentials) == 0 {
			p.invalid("it holds no credential")
		}
	})
	return credentials, err
}
