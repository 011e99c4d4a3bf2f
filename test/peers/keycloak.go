package peers

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/devca"
)

// Keycloak is a private server under TLS, with its database in memory.
type Keycloak struct {
	*Process
	URL, CAFile string

	client *http.Client
	admin  string // an access token
}

// SharedKeycloak returns the one server of this test binary. Each test makes its own Realm there.
func SharedKeycloak(t testing.TB) *Keycloak {
	t.Helper()
	return sharedKeycloak(t)
}

var sharedKeycloak = Once(func(t testing.TB) *Keycloak {
	t.Helper()
	home, dir, ca, port := installed(t, "keycloak"), t.TempDir(), devca.New("Keycloak CA"), FreePort(t)
	Need(t, "java")
	certFile, keyFile := CertFiles(t, ca.Server())
	k := &Keycloak{URL: fmt.Sprint("https://localhost:", port), CAFile: CAFile(t, ca), client: &http.Client{
		Timeout: Patience, Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: ca.Pool()}, DisableKeepAlives: true},
	}}
	cmd := exec.Command(filepath.Join(home, "bin", "kc.sh"), "start", "--optimized", "--cache", "local", "--hostname", k.URL,
		"--http-host", "127.0.0.1", "--https-port", strconv.Itoa(port), "--https-certificate-file", certFile, "--https-certificate-key-file", keyFile,
		"-Djava.net.preferIPv4Stack=true", "-Djava.io.tmpdir="+dir, "-Dquarkus.transaction-manager.object-store.directory="+dir)
	cmd.Env = append(os.Environ(), "JAVA_OPTS="+strings.Join(jvmOptions, " ")+" -Xmx512m", "DBUS_SYSTEM_BUS_ADDRESS=unix:path="+dir+"/no-bus",
		"KC_BOOTSTRAP_ADMIN_CLIENT_ID=admin", "KC_BOOTSTRAP_ADMIN_CLIENT_SECRET="+Password("admin"))
	k.Process = Start(t, cmd)
	t.Cleanup(k.Kill) // It has nothing to save.
	// On a busy machine the whole start takes longer than Patience.
	for _, stage := range []string{"Initializing database schema", "Initializing master realm", "Bootstrap completed", "Listening on"} {
		k.WaitLine(t, stage)
	}

	master := k.realm("master")
	k.admin = master.clientToken(t, "admin", nil)
	master.Admin(t, http.MethodPut, "", `{"accessTokenLifespan": 30000}`) // It is a minute by default.
	k.admin = master.clientToken(t, "admin", nil)
	return k
})

// Realm is one issuer at a Keycloak. It starts with Keycloak's defaults.
type Realm struct {
	Issuer, KeysURL, CAFile string

	server *Keycloak
	name   string
	mu     sync.Mutex // for Token
}

func (k *Keycloak) realm(name string) *Realm {
	issuer := k.URL + "/realms/" + name
	return &Realm{Issuer: issuer, KeysURL: issuer + "/protocol/openid-connect/certs", CAFile: k.CAFile, server: k, name: name}
}

// NewRealm makes a realm with keys of its own.
func (k *Keycloak) NewRealm(t testing.TB) *Realm {
	t.Helper()
	r := k.realm(rand.Text())
	k.realm("").Admin(t, http.MethodPost, "", fmt.Sprintf(`{"realm": %q, "enabled": true}`, r.name))
	return r
}

// Admin calls the admin API at a path below the realm, such as "/clients", and returns the answer.
// To make what already exists is no failure.
func (r *Realm) Admin(t testing.TB, method, path, body string) []byte {
	t.Helper()
	request, err := http.NewRequest(method, r.server.URL+"/admin/realms/"+r.name+path, strings.NewReader(body))
	if err != nil {
		t.Fatal(err)
	}
	request.Header = http.Header{"Authorization": {"Bearer " + r.server.admin}, "Content-Type": {"application/json"}}
	response, err := r.server.client.Do(request)
	return keycloakAnswer(t, response, err)
}

func keycloakAnswer(t testing.TB, response *http.Response, err error) []byte {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	if err != nil || (response.StatusCode >= http.StatusMultipleChoices && response.StatusCode != http.StatusConflict) {
		t.Fatalf("%s %s: %s: %s %v", response.Request.Method, response.Request.URL, response.Status, answer, err)
	}
	return answer
}

// IDs returns the id of the object, or of each in the list, that the admin API has at a path.
func (r *Realm) IDs(t testing.TB, path string) (ids []string) {
	t.Helper()
	answer := r.Admin(t, http.MethodGet, path, "")
	if !bytes.HasPrefix(answer, []byte("[")) {
		answer = fmt.Appendf(nil, "[%s]", answer)
	}
	var objects []struct{ ID string }
	if err := json.Unmarshal(answer, &objects); err != nil {
		t.Fatal(err)
	}
	for _, object := range objects {
		ids = append(ids, object.ID)
	}
	return ids
}

// Grant returns the access token that the token endpoint gives for a form.
func (r *Realm) Grant(t testing.TB, form url.Values) string {
	t.Helper()
	response, err := r.server.client.PostForm(r.Issuer+"/protocol/openid-connect/token", form)
	var granted struct {
		Token string `json:"access_token"`
	}
	if err := json.Unmarshal(keycloakAnswer(t, response, err), &granted); err != nil {
		t.Fatal(err)
	}
	return granted.Token
}

func (r *Realm) clientToken(t testing.TB, client string, scopes []string) string {
	t.Helper()
	form := url.Values{"grant_type": {"client_credentials"}, "client_id": {client}, "client_secret": {Password(client)}}
	if len(scopes) > 0 {
		form.Set("scope", strings.Join(scopes, " "))
	}
	return r.Grant(t, form)
}

// TokenContent is what a Realm's token is to say.
type TokenContent struct {
	Lifetime  time.Duration // in whole seconds; an hour by default
	Audiences []string      // Audience by default. Keycloak adds "account"
	Scopes    []string      // in the claim scope, such as "rabbitmq.read:*/*". Keycloak adds "profile" and "email"
	Groups    []string      // in the claim groups
}

// Token sets a client up to get this content, and returns the token for its credentials. All tokens of one
// client have the same sub, a UUID. Their client_id is the client, and their preferred_username is "service-account-" and that.
func (r *Realm) Token(t testing.TB, client string, content TokenContent) string {
	t.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	mappers := []string{`{"name": "groups", "protocol": "openid-connect", "protocolMapper": "oidc-group-membership-mapper",
		"config": {"claim.name": "groups", "full.path": "false", "access.token.claim": "true"}}`}
	if len(content.Audiences) == 0 {
		content.Audiences = []string{Audience}
	}
	for _, audience := range content.Audiences {
		mappers = append(mappers, fmt.Sprintf(`{"name": "audience %s", "protocol": "openid-connect", "protocolMapper": "oidc-audience-mapper",
			"config": {"included.custom.audience": %[1]q, "access.token.claim": "true"}}`, audience))
	}
	settings := fmt.Sprintf(`{"clientId": %q, "secret": %q, "serviceAccountsEnabled": true, "attributes": {"access.token.lifespan": "%d"}, "protocolMappers": [%s]}`,
		client, Password(client), cmp.Or(content.Lifetime, time.Hour)/time.Second, strings.Join(mappers, ","))
	r.Admin(t, http.MethodPost, "/clients", settings)
	path := "/clients/" + r.IDs(t, "/clients?clientId="+url.QueryEscape(client))[0]
	r.Admin(t, http.MethodPut, path, settings)

	for _, scope := range content.Scopes {
		id := keycloakID(r.name, scope)
		r.Admin(t, http.MethodPost, "/client-scopes", fmt.Sprintf(`{"id": %q, "name": %q, "protocol": "openid-connect"}`, id, scope))
		r.Admin(t, http.MethodPut, path+"/optional-client-scopes/"+id, "")
	}
	memberships := "/users/" + r.IDs(t, path+"/service-account-user")[0] + "/groups/"
	for _, id := range r.IDs(t, memberships) {
		r.Admin(t, http.MethodDelete, memberships+id, "")
	}
	for _, group := range content.Groups {
		r.Admin(t, http.MethodPost, "/groups", fmt.Sprintf(`{"name": %q}`, group))
		r.Admin(t, http.MethodPut, memberships+r.IDs(t, "/group-by-path/"+url.PathEscape(group))[0], "")
	}
	return r.clientToken(t, client, content.Scopes)
}

// keycloakID is an id that is unique in the server, and fits its 36 characters.
func keycloakID(realm, name string) string {
	digest := sha256.Sum256([]byte(realm + name))
	return hex.EncodeToString(digest[:16])
}
