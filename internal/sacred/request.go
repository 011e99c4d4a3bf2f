package sacred

import (
	"crypto/md5"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"slices"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/beep"
)

// operation names a request by its element, less "Request".
type operation string

const (
	opInfo     operation = "Info"
	opCreate   operation = "CreateAccount"
	opModify   operation = "ModifyAccount"
	opRemove   operation = "RemoveAccount"
	opUpload   operation = "Upload"
	opDownload operation = "Download"
	opDelete   operation = "Delete"
	opUnknown  operation = "Unknown"
)

var operations = []operation{opInfo, opCreate, opModify, opRemove, opUpload, opDownload, opDelete}

// request is any of the seven requests. Its operation decides which fields count.
type request struct {
	op         operation
	user       string     // create
	invitation string     // create
	realm      string     // create, modify
	verifier   []byte     // create, modify
	credential Credential // upload
	selector   string     // download, delete
	modified   *time.Time // delete
	all        bool       // delete
}

func (r request) marshal() []byte {
	var content string
	switch r.op {
	case opCreate:
		content = textElement("UserId", r.user) + r.marshalAuthInfo()
		if r.invitation != "" {
			content += invitationInfo(r.invitation)
		}
	case opModify:
		content = r.marshalAuthInfo()
	case opUpload:
		content = r.credential.XML()
	case opDownload, opDelete:
		switch {
		case r.all:
			content = "<All/>"
		case r.selector != "" || r.op == opDelete:
			content = textElement("CredentialSelector", r.selector)
		}
		if r.modified != nil {
			content += textElement("LastModified", formatTime(*r.modified))
		}
	}
	return message(string(r.op)+"Request", content)
}

func message(name, content string) []byte {
	return []byte("<sacred:" + name + sacredPrefix + ">" + content + "</sacred:" + name + ">")
}

func (r request) marshalAuthInfo() string {
	return "<sacred:AuthInfo><DigestMD5AuthInfo>" +
		textElement("PasswordVerifier", base64.StdEncoding.EncodeToString(r.verifier)) + textElement("Realm", r.realm) +
		"</DigestMD5AuthInfo></sacred:AuthInfo>"
}

// invitationInfo wraps our extension in ds:Object. The schema lets into ProcessInfo only elements
// that the validator knows, and ds:Object, which it imports, holds anything.
func invitationInfo(token string) string {
	return "<sacred:ProcessInfo><ds:Object" + attribute("xmlns:ds", dsNamespace) + attribute("xmlns:gw", extensionNamespace) + ">" +
		textElement("gw:Invitation", token) + "</ds:Object></sacred:ProcessInfo>"
}

// parseRequest reads a request. Its errors carry the reply code, and op is set even then.
func parseRequest(document []byte) (request, error) {
	r := request{op: opUnknown}
	root, err := parseXML(document, maxRequestNodes)
	if err != nil {
		return r, err
	}
	known := slices.IndexFunc(operations, func(op operation) bool { return root.is(string(op) + "Request") })
	if known < 0 {
		return r, refuse(beep.CodeParameterSyntax, fmt.Sprintf("%.60q is not a request of the namespace %s", root.name.Local, namespace))
	}
	r.op = operations[known]
	p := parser{document: document}
	processInfo := root.first("ProcessInfo")
	switch r.op {
	case opCreate:
		fields := p.fields(root, "UserId", "AuthInfo", "ProcessInfo?")
		r.user = p.trimmed(fields["UserId"])
		r.realm, r.verifier = p.authInfo(fields["AuthInfo"])
	case opModify:
		r.realm, r.verifier = p.authInfo(p.fields(root, "AuthInfo", "ProcessInfo?")["AuthInfo"])
	case opRemove:
		p.fields(root, "ProcessInfo?")
	case opUpload:
		r.credential, processInfo = p.credential(p.fields(root, "Credential")["Credential"])
	case opDownload:
		r.selector = p.trimmed(p.fields(root, "CredentialSelector?", "ProcessInfo?")["CredentialSelector"])
	case opDelete:
		p.deletion(root, &r)
	}
	if processInfo != nil {
		r.invitation = p.processInfo(processInfo, r.op == opCreate)
	}
	return r, p.err
}

func (p *parser) deletion(root *element, r *request) {
	if r.all = root.first("All") != nil; r.all {
		p.fields(root, "All", "ProcessInfo?")
		return
	}
	fields := p.fields(root, "CredentialSelector", "LastModified?", "ProcessInfo?")
	r.selector = p.trimmed(fields["CredentialSelector"])
	if e := fields["LastModified"]; e != nil {
		modified, ok := parseTime(p.trimmed(e))
		if !ok {
			p.invalid("LastModified is not a time such as 2004-06-01T12:00:00Z")
		}
		r.modified = &modified
	}
}

func (p *parser) authInfo(e *element) (realm string, verifier []byte) {
	if e == nil {
		return "", nil
	}
	if len(e.children) == 0 {
		p.invalid("AuthInfo is empty")
	}
	// Ignoring a part would tell the client that a login was set up which was not.
	if len(e.children) != 1 || !e.children[0].is("DigestMD5AuthInfo") {
		p.fail(refuse(beep.CodeNotImplemented, "AuthInfo must hold one DigestMD5AuthInfo and nothing else"))
		return "", nil
	}
	fields := p.fields(e.children[0], "PasswordVerifier", "Realm")
	verifier = p.base64(fields["PasswordVerifier"])
	// RFC 3767 does not say whether the hash is raw or in hex.
	if raw, err := hex.DecodeString(string(verifier)); err == nil && len(raw) == md5.Size {
		verifier = raw
	}
	if len(verifier) != md5.Size {
		p.fail(refuse(beep.CodeParameterInvalid, "PasswordVerifier must be the 16 octets of MD5(user:realm:password)"))
	}
	return p.trimmed(fields["Realm"]), verifier
}

// extensions returns the elements in a ProcessInfo, looking through ds:Object.
func extensions(processInfo *element) []*element {
	var found []*element
	for _, child := range processInfo.children {
		if child.namespace == dsNamespace && child.name.Local == "Object" && len(child.children) > 0 {
			found = append(found, child.children...)
		} else {
			found = append(found, child)
		}
	}
	return found
}

func isInvitation(e *element) bool {
	return e.namespace == extensionNamespace && e.name.Local == "Invitation"
}

func (p *parser) processInfo(e *element, takesInvitation bool) (invitation string) {
	for _, extension := range extensions(e) {
		if !takesInvitation || !isInvitation(extension) {
			p.fail(refuse(CodeExtensionUnsupported, fmt.Sprintf("ProcessInfo %.60q is not supported in this request", extension.name.Local)))
			return ""
		}
		invitation, takesInvitation = p.trimmed(extension), false
	}
	return invitation
}
