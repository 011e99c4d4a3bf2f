package config

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// loadACME lays settings over the least that makes a gateway with ACME.
func loadACME(settings ...string) (*Config, error) {
	for _, base := range []string{"UPSTREAM=amqp://b", "ACME_HOSTS=a.example.com", "ACME_AGREE_TERMS=true", "ACME_STORAGE=state"} {
		name, _, _ := strings.Cut(base, "=")
		if !slices.ContainsFunc(settings, func(s string) bool { return strings.HasPrefix(s, name+"=") }) {
			settings = append(settings, base)
		}
	}
	return load(settings...)
}

func TestACMEProblems(t *testing.T) {
	for settings, want := range map[string]string{
		"ACME_HOSTS=*.example.com":                            "is a wildcard",
		"ACME_HOSTS=192.0.2.7":                                "is an IP address",
		"ACME_HOSTS=[2001:db8::1]":                            "is an IP address",
		"ACME_HOSTS=bücher.example":                           "Punycode",
		"ACME_HOSTS=amqps://a.example.com":                    "is not a DNS name",
		"ACME_HOSTS=a.example.com:5671":                       "is not a DNS name",
		"ACME_HOSTS=a.example.com b.example.com":              "put commas between names",
		"ACME_HOSTS=../a":                                     "is not a DNS name",
		"ACME_HOSTS=.":                                        "is not a DNS name",
		"ACME_HOSTS=a_b.example.com":                          "is not a DNS name",
		"ACME_HOSTS=-a.example.com":                           "is not a DNS name",
		"ACME_HOSTS=192.0.2":                                  "is not a DNS name",
		"ACME_AGREE_TERMS=":                                   "ACME_AGREE_TERMS: must be true",
		"ACME_AGREE_TERMS=no":                                 "ACME_AGREE_TERMS: must be true",
		"ACME_EMAIL=ops":                                      "is not one email address",
		"ACME_EMAIL=Ops <ops@example.com>":                    "is not one email address",
		"ACME_DIRECTORY=http://ca.example.com/dir":            "must be an https:// URL",
		"ACME_DIRECTORY=staging":                              "must be an https:// URL",
		"ACME_DIRECTORY=https://me:hunter2@ca.example.com":    "without a user or password",
		"ACME_DIRECTORYY=https://ca.example.com":              "less safe without it",
		"ACME_EAB_KEY_ID=1":                                   "has no effect without ACME_EAB_KEY",
		"ACME_EAB_KEY=hunter22":                               "has no effect without ACME_EAB_KEY_ID",
		"ACME_EAB_KEY_ID=1|ACME_EAB_KEY=hunter2!":             "is not base64",
		"ACME_STORAGE=":                                       "no home folder",
		"ACME_HTTP_LISTEN=80":                                 "write it like :80",
		"ACME_TLS_LISTEN=:0":                                  "with a fixed port",
		"ACME_HTTP_LISTEN=off":                                "turn one of them on",
		"ACME_TLS_LISTEN=:80":                                 "has the port of ACME_HTTP_LISTEN",
		"ACME_HTTP_LISTEN=:9671":                              "has the port of ADMIN",
		"ACME_HTTP_LISTEN=:5671":                              "in LISTEN",
		"ACME_HOSTS=|ACME_AGREE_TERMS=|TLS_CERT=c.pem":        "ACME_STORAGE: has no effect without ACME_HOSTS",
		"ACME_TLS_LISTEN=:1|LISTEN=ws://:1|ALLOW_PLAINTEXT=1": "which has no TLS",
	} {
		_, err := loadACME(strings.Split(settings, "|")...)
		if got := fmt.Sprint(err); !strings.Contains(got, want) || strings.Contains(got, "\n") || strings.Contains(got, "hunter2") {
			t.Errorf("%s: got %q, want one line with %q and no secret", settings, got, want)
		}
	}
}

func TestLimitsOfACMEHosts(t *testing.T) {
	with := func(hosts string) error {
		_, err := loadACME("ACME_HOSTS=" + hosts)
		return err
	}
	peers.TryLimit(t, "names", 1000, 100_000, "the limit is 1000", func(_ *testing.T, n int) error {
		hosts := make([]string, n)
		for i := range hosts {
			hosts[i] = fmt.Sprintf("h%d.example.com", i)
		}
		return with(strings.Join(hosts, ","))
	})
	peers.TryLimit(t, "a label", 63, 100_000, "is not a DNS name", func(_ *testing.T, n int) error { return with(strings.Repeat("a", n) + ".com") })
	peers.TryLimit(t, "a name", 253, 100_000, "is not a DNS name", func(_ *testing.T, n int) error { return with(strings.Repeat("a.", n)[:n-1] + "a") })
}

func TestTheTLSChallengeDefaultsToAListenerOnPort443(t *testing.T) {
	for listen, want := range map[string]string{"amqps://:5671": "off", "amqps://:8443": "off", "amqps://:5671,wss://:443": ":443", "amqps://[::1]:443": "[::1]:443"} {
		if c, err := loadACME("LISTEN=" + listen); err != nil || c.ACME.TLSListen != want {
			t.Errorf("%s: got %q, want %q: %v", listen, c.ACME.TLSListen, want, err)
		}
	}
}

func TestTheDefaultOfACMEStorage(t *testing.T) {
	for environ, want := range map[string]string{
		"HOME=/home/a":                                  "/home/a/.local/state/amqp-gw/acme",
		"HOME=/home/a XDG_STATE_HOME=/state":            "/state/amqp-gw/acme",
		"HOME=/ STATE_DIRECTORY=/data":                  "/data/acme",
		"HOME=/home/a STATE_DIRECTORY=/lib/a:/lib/b":    "/lib/a/acme",
		"STATE_DIRECTORY=/data AMQP_GW_ACME_STORAGE=/s": "/s",
		"HOME=/": "",
	} {
		if c, _ := Load(strings.Fields(environ)); filepath.ToSlash(string(c.ACME.Storage)) != want {
			t.Errorf("%s: got %q, want %q", environ, c.ACME.Storage, want)
		}
	}
}
