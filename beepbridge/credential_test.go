package beepbridge_test

import (
	"crypto/rand"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"software.sslmate.com/src/go-pkcs12"

	"github.com/amqp-gw/amqp-gw/beepbridge"
	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/internal/sacred"
)

func fetch(t *testing.T, credential sacred.Credential) (beepbridge.Credential, error) {
	t.Helper()
	user := signUp(rand.Text(), credential)
	account, fetched, err := bridgeTo(serverAddress).Credential(t.Context(), user, "secret", "broker")
	if account != user {
		t.Fatalf("the account is %q, %v", account, err)
	}
	return fetched, err
}

func archive(c *devca.Certificate, password string) []byte {
	return must(pkcs12.Modern.Encode(c.Key, c.Leaf, nil, password))
}

func TestEachFormOfACredential(t *testing.T) {
	certificate := ca.Client("bob")
	for form, file := range map[string][]byte{
		"PEM":                         slices.Concat(certificate.CertPEM(), certificate.KeyPEM()),
		"Encode":                      must(beepbridge.Credential{Certificate: new(certificate.TLS())}.Encode()),
		"PKCS #12":                    archive(certificate, ""),
		"PKCS #12 under the password": archive(certificate, "secret"),
	} {
		if got, err := fetch(t, stored("broker", file)); err != nil || !got.Certificate.Leaf.Equal(certificate.Leaf) || !got.Expiry.Equal(certificate.Leaf.NotAfter) {
			t.Errorf("%s: %v, until %v", form, err, got.Expiry)
		}
	}
	timed := stored("broker", []byte("\ufeff{\r\n \"user\": \"zoë\",\r\n \"password\": \" p \"\r\n}\r\n"))
	timed.TimeToLive = " 3600 "
	got, err := fetch(t, timed)
	if left := time.Until(got.Expiry); err != nil || got.User != "zoë" || got.Password != " p " || left > time.Hour || left < 50*time.Minute {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestAnUnusableCredentialNamesItsFaultAndNoSecret(t *testing.T) {
	expired := ca.Issue(devca.Request{NotAfter: time.Now().Add(-time.Hour)})
	badTTL := stored("broker", []byte(`{"user":"a","password":"hunter2"}`))
	badTTL.TimeToLive = "-1"
	for fault, credential := range map[string]sacred.Credential{
		"code 550":          stored("another", nil),
		"SacredPKCS15":      {Selector: "broker"},
		"not a number":      badTTL,
		"neither":           stored("broker", []byte("a:hunter2")),
		"no other keys":     stored("broker", []byte(`{"user":"a","password":"hunter2","host":"localhost"}`)),
		"JSON of the form":  stored("broker", []byte(`{"user":"a","password":hunter2}`)),
		"not UTF-8":         stored("broker", []byte("{\"user\":\"zo\xeb\",\"password\":\"hunter2\"}")),
		"is empty":          stored("broker", []byte(`{"password":"hunter2"}`)),
		"control character": stored("broker", []byte(`{"user":"a\u0000b","password":"hunter2"}`)),
		"64 KiB":            stored("broker", make([]byte, 65<<10)),
		"no private key":    stored("broker", ca.Client("bob").CertPEM()),
		"expired at":        stored("broker", archive(expired, "")),
		"password is wrong": stored("broker", archive(ca.Client("bob"), "hunter2")),
	} {
		_, err := fetch(t, credential)
		if !errors.Is(err, beepbridge.ErrCredential) || !strings.Contains(err.Error(), fault) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("got %v, want %q", err, fault)
		}
	}
}
