package sacred

import (
	"bytes"
	"encoding/xml"
	"strings"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/beep"
	"github.com/amqp-gw/amqp-gw/internal/beep/digestmd5"
)

// The tests that validate against the RFC's schema hold these rules too, but the schema is not part of the repository.

// node is any element, as a parser other than ours reads it.
type node struct {
	XMLName  xml.Name
	Text     string `xml:",chardata"`
	Children []node `xml:",any"`
}

// outline gives the element's namespace, name and content. An element without a prefix is in no namespace.
func (n node) outline() string {
	prefixes := map[string]string{"": "", "urn:sacred-2002-12-19": "s:", "http://www.w3.org/2000/09/xmldsig#": "ds:", "urn:amqp-gw:sacred:1": "gw:"}
	prefix, known := prefixes[n.XMLName.Space]
	if !known {
		prefix = "{" + n.XMLName.Space + "}"
	}
	content := strings.Fields(n.Text)
	for _, child := range n.Children {
		content = append(content, child.outline())
	}
	return prefix + n.XMLName.Local + "(" + strings.Join(content, " ") + ")"
}

func wantOutline(t *testing.T, document []byte, outline string) {
	t.Helper()
	var root node
	if err := xml.NewDecoder(bytes.NewReader(document)).Decode(&root); err != nil || root.outline() != outline {
		t.Errorf("got %s, %v\nwant %s", root.outline(), err, outline)
	}
}

// The outlines have the names, namespaces, order and encodings that appendix A prescribes.
func TestEveryMessageHasTheShapeOfTheSchema(t *testing.T) {
	stamp := time.Date(2030, 1, 2, 3, 4, 5, 6e6, time.UTC)
	credential := Credential{Selector: "k", LastModified: stamp, Payload: FilePayload([]byte("key")), TimeToLive: "60"}
	const (
		modified = "LastModified(2030-01-02T03:04:05.006Z)"
		stored   = "Credential(CredentialSelector(k) " + modified + " Payload(s:SacredPKCS15(a2V5)) TimeToLive(60))"
		password = "DigestMD5AuthInfo(PasswordVerifier(MDEyMzQ1Njc4OWFiY2RlZg==) Realm(r))"
	)
	for outline, r := range map[string]request{
		"s:InfoRequest()": {op: opInfo},
		"s:CreateAccountRequest(UserId(a) s:AuthInfo(" + password + ") s:ProcessInfo(ds:Object(gw:Invitation(T))))": {
			op: opCreate, user: "a", realm: "r", verifier: []byte(rawVerifier), invitation: "T",
		},
		"s:ModifyAccountRequest(s:AuthInfo(" + password + " ds:Object(gw:OTP(" + sampleState + "))))": {
			op: opModify, realm: "r", verifier: []byte(rawVerifier), otp: new(sampleState),
		},
		"s:RemoveAccountRequest()":                                {op: opRemove},
		"s:UploadRequest(" + stored + ")":                         {op: opUpload, credential: credential},
		"s:DownloadRequest()":                                     {op: opDownload},
		"s:DownloadRequest(CredentialSelector(k))":                {op: opDownload, selector: "k"},
		"s:DeleteRequest(All())":                                  {op: opDelete, all: true},
		"s:DeleteRequest(CredentialSelector(k) " + modified + ")": {op: opDelete, selector: "k", modified: &stamp},
	} {
		wantOutline(t, r.marshal(), outline)
	}
	wantOutline(t, downloaded(credential), "s:DownloadResponse("+stored+")")
	wantOutline(t, Info{ServerID: "id", Status: "well", Realms: []string{"a", "b"}, OTP: true, Invitations: true}.marshal(),
		"s:InfoResponse(Status(well) ServerId(id) s:AuthParams(DigestMD5AuthParams(Realm(a) Realm(b)) ds:Object(gw:OTP())) s:ProcessInfo(ds:Object(gw:Invitation())))")
}

func TestClientInfoIsKeptUnread(t *testing.T) {
	r, err := parseRequest([]byte(upload("", `<s:ClientInfo><Colour xmlns="urn:x">not a colour</Colour></s:ClientInfo>`)))
	want(t, err, nil)
	wantOutline(t, downloaded(r.credential),
		"s:DownloadResponse(Credential(CredentialSelector(k) LastModified("+formatTime(r.credential.LastModified)+") s:ClientInfo({urn:x}Colour(not a colour))))")
}

func TestEachOperationWaitsForTheSecurityThatItNeeds(t *testing.T) {
	const cleartext, encrypted, loggedIn = 0, 1, 2
	password := Verifier("ann", DefaultRealm, "pw")
	session, ctx := startServer(t).cleartext(t), t.Context()
	login := func() error {
		return session.Authenticate(ctx, digest(saslService, "localhost", digestmd5.Credentials{User: "ann", Password: "pw"}))
	}
	operations := []struct {
		needs int
		request
	}{
		{cleartext, request{op: opInfo}},
		{encrypted, request{op: opCreate, user: "ann", realm: DefaultRealm, verifier: password}},
		{loggedIn, request{op: opUpload, credential: file("k", "key")}},
		{loggedIn, request{op: opDownload, selector: "k"}},
		{loggedIn, request{op: opDelete, selector: "k"}},
		{loggedIn, request{op: opModify, realm: DefaultRealm, verifier: password}},
		{loggedIn, request{op: opRemove}},
	}
	// try wants success of what has just become possible, and the refusal for what is not yet.
	try := func(level, refusal int) {
		for _, o := range operations {
			if o.needs < level {
				continue
			}
			channel, err := session.Start(ctx, beep.Proposal{URI: profileURI})
			want(t, err, nil)
			reply, err := channel.Request(ctx, beep.XML(o.marshal()))
			if o.needs > level {
				wantCode(t, err, refusal)
			} else if want(t, err, nil); o.op == opInfo && !bytes.Contains(reply.Body, []byte("<Realm>"+DefaultRealm+"</Realm>")) {
				t.Errorf("no realm is named in %s", reply.Body)
			}
		}
	}
	try(cleartext, 538)
	wantCode(t, login(), 538)
	want(t, session.StartTLS(ctx, clientTLS()), nil)
	try(encrypted, 530)
	want(t, login(), nil)
	try(loggedIn, 0)
}
