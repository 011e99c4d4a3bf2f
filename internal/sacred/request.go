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
	verifier   []byte     // create, modify; nil for no password
	otp        *string    // create, modify: a sequence's encoded state, or "" to end it
	credential Credential // upload
	selector   string     // download, delete
	modified   *time.Time // delete
	all        bool       // delete
}

func (r request) marshal() []byte {
	var content string
	switch r.op {
	case opInfo, opRemove, opUnknown: // These have no content.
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

func (r request) marshalAuthInfo() (content string) {
	if r.verifier != nil {
		content = "<DigestMD5AuthInfo>" + textElement("PasswordVerifier", base64.StdEncoding.EncodeToString(r.verifier)) +
			textElement("Realm", r.realm) + "</DigestMD5AuthInfo>"
	}
	if r.otp != nil {
		content += extension("OTP", *r.otp)
	}
	return "<sacred:AuthInfo>" + content + "</sacred:AuthInfo>"
}

func invitationInfo(token string) string {
	return "<sacred:ProcessInfo>" + extension("Invitation", token) + "</sacred:ProcessInfo>"
}

// extension wraps an element of ours in ds:Object. The schema's extension points take only elements
// that the validator knows, and ds:Object, which it imports, holds anything.
func extension(name, text string) string {
	return "<ds:Object" + attribute("xmlns:ds", dsNamespace) + attribute("xmlns:gw", extensionNamespace) + ">" +
		textElement("gw:"+name, text) + "</ds:Object>"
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
	case opInfo, opUnknown: // These have no fields to read.
	case opCreate:
		fields := p.fields(root, "UserId", "AuthInfo", "ProcessInfo?")
		r.user = p.trimmed(fields["UserId"])
		p.authInfo(fields["AuthInfo"], &r)
	case opModify:
		p.authInfo(p.fields(root, "AuthInfo", "ProcessInfo?")["AuthInfo"], &r)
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

func (p *parser) authInfo(e *element, r *request) {
	if e != nil && len(e.children) == 0 {
		p.invalid("AuthInfo is empty")
	}
	for _, part := range extensions(e) {
		switch {
		case part.is("DigestMD5AuthInfo") && r.verifier == nil:
			r.realm, r.verifier = p.digestAuthInfo(part)
		case isOTP(part) && r.otp == nil:
			r.otp = new(p.sequence(part))
		default: // ignoring a part would tell the client that a login was set up which was not
			p.fail(refuse(beep.CodeNotImplemented, "AuthInfo must hold one DigestMD5AuthInfo, one OTP, or one of each"))
		}
	}
}

func (p *parser) digestAuthInfo(e *element) (realm string, verifier []byte) {
	fields := p.fields(e, "PasswordVerifier", "Realm")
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

// extensions returns the elements at an extension point, looking through ds:Object.
func extensions(point *element) []*element {
	if point == nil {
		return nil
	}
	var found []*element
	for _, child := range point.children {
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
