package sacred

import (
	"bytes"
	"encoding/base64"
	"os/exec"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/beep"
	"github.com/amqp-gw/amqp-gw/internal/sacred/store"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

const (
	ns       = ` xmlns:s="urn:sacred-2002-12-19"`
	dsPrefix = ` xmlns:ds="http://www.w3.org/2000/09/xmldsig#"`
)

func upload(rootAttrs, parts string) string {
	return `<s:UploadRequest` + ns + rootAttrs + `><Credential><CredentialSelector>k</CredentialSelector>` +
		`<LastModified>2002-11-22T00:00:08Z</LastModified>` + parts + `</Credential></s:UploadRequest>`
}

func create(verifier, rest string) string {
	return `<s:CreateAccountRequest` + ns + `><UserId>zed</UserId><AuthInfo><DigestMD5AuthInfo><PasswordVerifier>` +
		base64.StdEncoding.EncodeToString([]byte(verifier)) + `</PasswordVerifier><Realm>` + DefaultRealm +
		`</Realm></DigestMD5AuthInfo></AuthInfo>` + rest + `</s:CreateAccountRequest>`
}

const rawVerifier, sampleState = "0123456789abcdef", "md5 499 ke1235:3712dcb4aa5316c1"

func enrolment(states ...string) (parts string) {
	for _, state := range states {
		parts += `<OTP xmlns="urn:amqp-gw:sacred:1">` + state + `</OTP>`
	}
	return `<ModifyAccountRequest><AuthInfo>` + parts + `</AuthInfo></ModifyAccountRequest>`
}

// downloaded returns what a download says after an upload.
func downloaded(c Credential) []byte {
	return marshalDownload([]store.Credential{{Selector: c.Selector, Modified: c.LastModified, Body: []byte(c.marshalBody())}})
}

func wantValid(t *testing.T, documents ...[]byte) {
	t.Helper()
	args := []string{"--nonet", "--noout", "--schema", peers.SharedFile(t, "specs/sacred.xsd")}
	for _, document := range documents {
		args = append(args, peers.WriteFile(t, "message.xml", document))
	}
	if output, err := exec.Command(peers.Need(t, "xmllint"), args...).CombinedOutput(); err != nil {
		t.Errorf("xmllint: %v\n%s", err, output)
	}
}

func sampleRequests() []request {
	stamp := time.Date(2004, 6, 1, 12, 0, 0, 1e6, time.UTC)
	return []request{
		{op: opInfo},
		{op: opCreate, user: "zoë <&>", realm: "r", verifier: []byte(rawVerifier)},
		{op: opCreate, user: "a", realm: "r", verifier: []byte(rawVerifier), invitation: "TOKEN"},
		{op: opModify, realm: "r", verifier: []byte(rawVerifier)},
		{op: opCreate, user: "a", otp: new(sampleState), invitation: "TOKEN"},
		{op: opModify, realm: "r", verifier: []byte(rawVerifier), otp: new(sampleState)},
		{op: opModify, otp: new("")},
		{op: opRemove},
		{op: opUpload, credential: Credential{Selector: "bare"}},
		{op: opUpload, credential: Credential{Selector: "empty", Payload: FilePayload([]byte{})}},
		{op: opUpload, credential: Credential{Selector: "]]>", LastModified: stamp, Payload: FilePayload([]byte("\x00\xff")), TimeToLive: " 6\r0"}},
		{op: opDownload},
		{op: opDownload, selector: "k"},
		{op: opDelete, all: true},
		{op: opDelete, selector: "k"},
		{op: opDelete, selector: "k", modified: &stamp},
	}
}

func TestEveryMessageReadsBackAndValidates(t *testing.T) {
	var documents [][]byte
	for _, r := range sampleRequests() {
		documents = append(documents, r.marshal())
		if got, err := parseRequest(r.marshal()); err != nil || !reflect.DeepEqual(got, r) {
			t.Errorf("%s\nread as %+v, %v", r.marshal(), got, err)
		}
		if r.op == opUpload {
			documents = append(documents, downloaded(r.credential))
			if got, err := parseDownload(downloaded(r.credential)); err != nil || !reflect.DeepEqual(got, []Credential{r.credential}) {
				t.Errorf("%s\nread as %+v, %v", downloaded(r.credential), got, err)
			}
		}
	}
	for _, info := range []Info{{ServerID: "id", Realms: []string{"a", "b"}}, {Status: "<", Realms: []string{"a"}, Invitations: true, OTP: true}} {
		documents = append(documents, info.marshal())
		if got, err := parseInfo(info.marshal()); err != nil || !reflect.DeepEqual(got, info) {
			t.Errorf("%s\nread as %+v, %v", info.marshal(), got, err)
		}
	}
	wantValid(t, documents...)
}

var keptParts = []struct{ name, upload, want string }{
	{"bytes of the content",
		upload("", `<Payload Id='p'> <!-- c --><x:K xmlns:x='urn:x'  a='1&#10;'>&#65;<![CDATA[<&#xD800;]]>`+"\r\n"+`<bare/></x:K></Payload>`),
		` Id="p"` + ns + `> <!-- c --><x:K xmlns:x='urn:x'  a='1&#10;'>&#65;<![CDATA[<&#xD800;]]>` + "\r\n" + `<bare/></x:K></Payload>`},
	{"prefix from the root",
		upload(dsPrefix, `<s:ClientInfo><ds:KeyName>n</ds:KeyName></s:ClientInfo>`),
		dsPrefix + ` xmlns:sacred="urn:sacred-2002-12-19"><ds:KeyName>n</ds:KeyName></sacred:ClientInfo>`},
	{"our prefix taken",
		upload(` xmlns:sacred="http://www.w3.org/2000/09/xmldsig#"`, `<ClientInfo><sacred:KeyName/></ClientInfo>`),
		`<sacred:KeyName/></sacred_:ClientInfo>`},
	{"default namespace from the root",
		upload(` xmlns="urn:sacred-2002-12-19"`, `<Payload><SacredPKCS15>GpM7</SacredPKCS15><K xmlns="urn:x"/></Payload>`),
		`<SacredPKCS15 xmlns="urn:sacred-2002-12-19">GpM7</SacredPKCS15><K xmlns="urn:x"/></Payload>`},
	{"unqualified SacredPKCS15",
		upload("", "<Payload><SacredPKCS15> Gp\n M7 </SacredPKCS15></Payload><TimeToLive> 1 h </TimeToLive>"),
		"<SacredPKCS15 xmlns=\"urn:sacred-2002-12-19\"> Gp\n M7 </SacredPKCS15></Payload><TimeToLive> 1 h </TimeToLive>"},
}

func TestCredentialsComeBackAsUploaded(t *testing.T) {
	var documents [][]byte
	for _, test := range keptParts {
		r, err := parseRequest([]byte(test.upload))
		got := downloaded(r.credential)
		if err != nil || !bytes.Contains(got, []byte(test.want)) {
			t.Errorf("%s: got %s, %v", test.name, got, err)
		}
		documents = append(documents, got)
	}
	wantValid(t, documents...)
}

var requestCodes = map[string]int{
	"\uFEFF<?xml version='1.0' encoding='UTF-8'?>\n<InfoRequest>any<thing/></InfoRequest>\n":                  0,
	create("30313233343536373839616263646566", ""):                                                            0,
	create(rawVerifier, `<ProcessInfo><Invitation xmlns="urn:amqp-gw:sacred:1">T</Invitation></ProcessInfo>`): 0,
	strings.Replace(upload("", ""), "2002-11-22T00:00:08Z", "no clock", 1):                                    0,

	"": 500, "<InfoRequest>": 500, "<InfoRequest/><InfoRequest/>": 500, "<InfoRequest/>x": 500, "<a></b>": 500,
	`<!DOCTYPE a [<!ENTITY e "x">]><InfoRequest/>`:     500,
	"<InfoRequest>&nbsp;</InfoRequest>":                500,
	"<InfoRequest>&#xD800;</InfoRequest>":              500,
	"<InfoRequest><!-- \x01 --></InfoRequest>":         500,
	"<InfoRequest><?xml version='1.0'?></InfoRequest>": 500,
	"<InfoRequest>\xe9</InfoRequest>":                  500,
	"<s:InfoRequest/>":                                 500, `<InfoRequest a="1" a="2"/>`: 500, `<InfoRequest a="1"b="2"/>`: 500, `<InfoRequest x:a="1"/>`: 500,
	`<InfoRequest xmlns:a="u" xmlns:b="u" a:x="" b:x=""/>`: 500, `<InfoRequest xmlns:a=""/>`: 500,

	`<InfoRequest xmlns="urn:other"/>`: 501, "<InfoResponse/>": 501, "<DeleteRequest/>": 501, "<UploadRequest/>": 501,
	"<DownloadRequest>key</DownloadRequest>":                                                                     501,
	"<DownloadRequest><Selector>key</Selector></DownloadRequest>":                                                501,
	"<DeleteRequest><All/><CredentialSelector>k</CredentialSelector></DeleteRequest>":                            501,
	"<DeleteRequest><CredentialSelector>k</CredentialSelector><LastModified>then</LastModified></DeleteRequest>": 501,
	upload("", "<TimeToLive/><TimeToLive/>"):                                                                     501,
	upload("", "<Payload>text</Payload>"):                                                                        501,
	upload("", "<Payload><Key/></Payload>"):                                                                      501,
	upload("", "<Payload><s:SacredPKCS15>*</s:SacredPKCS15></Payload>"):                                          501,
	upload("", "<ClientInfo><note/></ClientInfo>"):                                                               501,

	`<ModifyAccountRequest><AuthInfo><SRP xmlns="urn:x"/></AuthInfo></ModifyAccountRequest>`: 504,
	create("short", ""): 553,

	enrolment(" MD5 499 KE1235:3712 dcb4 aa53 16c1\n"): 0, enrolment(sampleState, sampleState): 504,
	enrolment("md4 499 ke1235:3712dcb4aa5316c1"): 553, enrolment("md5 1 ke1235:3712dcb4aa5316c1"): 553, enrolment("md5 499 ke1235"): 553,

	"<InfoRequest>" + strings.Repeat("<a>", maxDepth):                                                                                554,
	"<InfoRequest>" + strings.Repeat("<a/>", maxRequestNodes):                                                                        554,
	`<InfoRequest a="` + strings.Repeat("a", maxTagBytes) + `"/>`:                                                                    554,
	upload(` xmlns:x="urn:x"`, `<s:ClientInfo xmlns="`+strings.Repeat("u", 999)+`">`+strings.Repeat("<x:a/>", 99)+"</s:ClientInfo>"): 554,

	create(rawVerifier, `<ProcessInfo><Phone xmlns="urn:x"/></ProcessInfo>`):            555,
	upload("", `<ProcessInfo><Invitation xmlns="urn:amqp-gw:sacred:1"/></ProcessInfo>`): 555,
	`<InfoRequest><ProcessInfo><Phone xmlns="urn:x"/></ProcessInfo></InfoRequest>`:      555,
}

func TestRequestCodes(t *testing.T) {
	for document, code := range requestCodes {
		r, err := parseRequest([]byte(document))
		if Code(err) != code || (err == nil) != (code == 0) {
			t.Errorf("%.300q: got %v, want code %d", document, err, code)
		}
		if err == nil && r.op == opCreate && string(r.verifier) != rawVerifier {
			t.Errorf("%q: verifier %q", document, r.verifier)
		}
	}
}

// The reply has the layout and values of RFC 3767's appendix B.
func TestReplyLaidOutForPeople(t *testing.T) {
	got, err := parseDownload([]byte(`<?xml version="1.0" encoding="UTF-8"?>
		<s:DownloadResponse` + ns + `> <Status>Success</Status> <Credential>
		<CredentialSelector>
			magnus-credential</CredentialSelector>
		<LastModified>2002-11-22T00:00:08Z</LastModified>
		<Payload> <s:SacredPKCS15>GpM7
		</s:SacredPKCS15> </Payload> </Credential> </s:DownloadResponse>`))
	if err != nil {
		t.Fatal(err)
	}
	if file, err := got[0].Payload.File(); err != nil || string(file) != "\x1a\x93\x3b" || got[0].Selector != "magnus-credential" || got[0].LastModified.Unix() != 1037923208 {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestUnusableRepliesCarryNoCode(t *testing.T) {
	credential := Credential{Selector: "k"}.XML()
	for _, document := range []string{
		"", okReply, "<DownloadResponse/>", "<DownloadResponse>" + strings.Repeat(credential, maxReplyCredentials+1) + "</DownloadResponse>",
	} {
		if _, err := parseDownload([]byte(document)); err == nil || Code(err) != 0 {
			t.Errorf("%.50q: got %v", document, err)
		}
	}
}

func FuzzMessages(f *testing.F) {
	for _, r := range sampleRequests() {
		f.Add(r.marshal())
	}
	for _, test := range keptParts {
		f.Add([]byte(test.upload))
	}
	for document := range requestCodes {
		f.Add([]byte(document[:min(len(document), 1000)]))
	}
	f.Add(Info{Realms: []string{"r"}, Invitations: true}.marshal())
	f.Add(downloaded(Credential{Selector: "k", Payload: FilePayload([]byte("x"))}))
	f.Fuzz(func(t *testing.T, document []byte) {
		if info, err := parseInfo(document); err == nil && len(info.Realms) == 0 {
			t.Error("an Info without a realm")
		}
		if credentials, err := parseDownload(document); err == nil && len(credentials) == 0 {
			t.Error("a download without a credential")
		}
		r, err := parseRequest(document)
		if err != nil {
			if Code(err) == 0 {
				t.Errorf("no reply code in %v", err)
			}
			return
		}
		again, err := parseRequest(r.marshal())
		if Code(err) == beep.CodeFailed {
			return // the added declarations passed a limit
		}
		if err != nil || again.op != r.op || again.user != r.user || again.selector != r.selector || again.all != r.all ||
			again.credential.TimeToLive != r.credential.TimeToLive || !bytes.Equal(again.credential.Payload.content, r.credential.Payload.content) {
			t.Errorf("%s\nread back as %+v, %v", r.marshal(), again, err)
		}
	})
}

func TestInfoMayHoldWhatTheClientDoesNotKnow(t *testing.T) {
	got, err := parseInfo([]byte(`<InfoResponse xmlns:x="urn:x"><x:Motto/><ServerId>id</ServerId><AuthParams><x:SRP/>` +
		`<DigestMD5AuthParams><Realm>a</Realm><Realm>b</Realm></DigestMD5AuthParams></AuthParams><ProcessInfo><x:Phone/></ProcessInfo></InfoResponse>`))
	if err != nil || !reflect.DeepEqual(got, Info{ServerID: "id", Realms: []string{"a", "b"}}) {
		t.Errorf("got %+v, %v", got, err)
	}
}
