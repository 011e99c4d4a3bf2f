package providers

import (
	"fmt"
	"maps"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/reader"
)

// openGuide gives the reader what both guides ask for: a certificate, and a broker with an account for the gateway.
func openGuide(t *testing.T, guide string, options reader.Options) *reader.Reader {
	t.Helper()
	maps.Copy(options.Replace, map[string]string{
		"localhost:5672": peers.SharedRabbitMQ(t).Address, "gateway:secret": "service:" + peers.Password("service"),
	})
	r := reader.Open(t, "docs/guides/"+guide, options)
	r.Borrow("docs/guides/certificates.md", "openssl req -x509")
	return r
}

func TestTheTokensGuide(t *testing.T) {
	t.Parallel()
	peers.Need(t, "curl")
	peers.Need(t, "jq")
	realm := peers.SharedKeycloak(t).NewRealm(t)
	followRecipe(t, realm)
	r := openGuide(t, "tokens.md", reader.Options{
		Replace: map[string]string{"https://keycloak.example.org/realms/main": realm.Issuer, "CLIENT_SECRET": "secret"},
		Env:     map[string]string{"AMQP_GW_JWT_CA": realm.CAFile, "CURL_CA_BUNDLE": realm.CAFile},
		Exempt:  map[string]string{"jwt_bearer_file": "TestKubernetesByTheRecipe tries these settings"},
	})
	r.Finish()
	r.Gateway().WaitLog(t, "admitted", "user", "service-account-orders")
	peers.GoAMQP.MustConnect(t, r.Dial("cert.pem", "-", tokenOf(t, realm, "orders", "ben"))).RoundTrip(peers.Queue(), "hello")
}

func TestTheActiveDirectoryGuide(t *testing.T) {
	t.Parallel()
	samba, d := corp(t), administer(t)
	ann := d.user("ann", people)
	r := openGuide(t, "active-directory.md", reader.Options{
		Replace: map[string]string{"ldaps://dc1.corp.example": samba.URL, "ldaps://dc2.corp.example": samba.CatalogURL},
		Env:     map[string]string{"AMQP_GW_LDAP_TIMEOUT": "1m", "AMQP_GW_HANDSHAKE_TIMEOUT": "2m", "AMQP_GW_AUTH_CACHE": "0"},
		Input:   map[string]string{"probe": password},
	})
	r.Type(fmt.Sprintf("echo %s > ldap-password; cp %q corp-ca.pem", password, samba.CAFile))
	r.Finish()
	r.Gateway().WaitLog(t, "admitted", "user", "ann")
	dial := r.Dial("cert.pem", "ann@corp.example", password)
	peers.GoAMQP.MustConnect(t, dial).RoundTrip(peers.Queue(), "hello")

	d.set(ann, "userAccountControl", "514")
	if _, err := peers.GoAMQP.Connect(t, dial); err == nil {
		t.Error("a disabled account got in")
	}
	r.Gateway().WaitLine(t, `"refused"`, "account disabled")
}
