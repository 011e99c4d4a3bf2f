package config

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

// findings loads the variables beside two that make a gateway.
func findings(variables ...string) (problems, warnings string) {
	c, err := Load(append([]string{Prefix + "UPSTREAM=amqp://b", Prefix + "TLS_CERT=c"}, variables...))
	if err != nil {
		problems = err.Error()
	}
	return problems, strings.Join(c.Warnings, "\n")
}

func TestANearMissOfAnUnsetProtectionIsAnError(t *testing.T) {
	for meant, keys := range map[string]string{
		"POLICY_FILE": "AMQP_GW_POLICY_FLIE AMQP_GW_POLCY_FLIE AMQP_GW_POLICYFILE AMQP_GW_POLICY AMQP_GW_POLICY_PATH AMQP_GW_POLICIES_FILE " +
			"AMQP_GW_FILE_POLICY AMQP_GW_policy_file AMQP_GW__POLICY_FILE amqp_gw_policy_file AMQPGW_POLICY_FILE AMPQ_GW_POLICY_FILE AMQP-GW-POLICY-FILE",
		"USERS_FILE":              "AMQP_GW_USER_FILE AMQP_GW_USERS",
		"TLS_CLIENT_CA":           "AMQP_GW_TLS_CLIENT_CA_FILE AMQP_GW_CLIENT_CA AMQP_GW_SSL_CLIENT_CA AMQP_GW_TLS_CA AMQP_GW_TLS_CLIENT_CA_CERT",
		"TLS_REQUIRE_CLIENT_CERT": "AMQP_GW_REQUIRE_CLIENT_CERT AMQP_GW_TLS_CLIENT_CERT_REQUIRED AMQP_GW_TLS_REQUIRE_CLIENT_CERTIFICATE",
		"TLS_CRL":                 "AMQP_GW_TLS_CLR AMQP_GW_CRL AMQP_GW_TLS_CRL_FILE",
		"ADMIN_TOKEN":             "AMQP_GW_ADMIN_TOKN",
		"ADMIN_TOKEN_FILE":        "AMQP_GW_ADMIN_TOKEN_FLIE AMQP_GW_ADMIN_TOKN_FILE",
		"UPSTREAM_VHOST":          "AMQP_GW_UPSTRAEM_VHOST",
		"CONFIG":                  "AMQP_GW_CONFIG_FILE AMQP_GW_CONF",
		"REDIS_URL":               "AMQP_GW_REDIS AMQP_GW_REDIS_URI",
		"SACRED_STORE_KEY":        "AMQP_GW_SACRED_STORE_KYE",
		"TLS_MIN_VERSION":         "AMQP_GW_TLS_MIN_VERSON AMQP_GW_MIN_TLS_VERSION AMQP_GW_TLS_VERSION",
		"JWT_GROUPS_CLAIM":        "AMQP_GW_JWT_GROUP_CLAIM",
		"LISTEN":                  "AMQP_GW_LISTEM",
	} {
		for key := range strings.FieldsSeq(keys) {
			if problems, _ := findings(key + "=x"); !strings.HasPrefix(problems, key+" is not a setting; the nearest is "+Prefix+meant+",") {
				t.Errorf("%s: %q", key, problems)
			}
		}
	}
}

func TestOtherUnknownNamesWarnWithTheSettingMeantOrNoGuess(t *testing.T) {
	for name, meant := range map[string]string{
		"VHOST": "UPSTREAM_VHOST", "LOG_LEVL": "LOG_LEVEL", "DRAIN_GRAEC": "DRAIN_GRACE", "ALLOW_PLAINTEX": "ALLOW_PLAINTEXT",
		"UPSTREAM_BALANCER": "UPSTREAM_BALANCE", "POLICY_FILE_OLD": "POLICY_FILE", "REUSEPORT": "REUSE_PORT",
		"TLS_CERT_FILE": "TLS_CERT", "UPSTREAM_URL": "UPSTREAM", // These two are set.
		"FOO": "", "VERSION": "", "HOST": "", "URL": "", "TIMEOUT": "", "UPSTREAM_ID": "", "IMAGE_TAG": "", "TLS": "", "FILE": "", "": "",
	} {
		want := Prefix + name + " is not a setting and is ignored"
		if meant != "" {
			want += "; the nearest is " + Prefix + meant
		}
		if problems, warnings := findings(Prefix + name + "=x"); problems != "" || warnings != want {
			t.Errorf("%s: problems %q, warnings %q", name, problems, warnings)
		}
	}
	if problems, warnings := findings("AMQP_URL=x", "AMQP_TLS_CERT=x", "POLICY_FILE=x", "AMQP_GATEWAY_USERS=x", "_=x"); problems+warnings != "" {
		t.Errorf("other programs' variables: %q, %q", problems, warnings)
	}
}

func TestANearMissIsAWarningWhereNothingIsLeftOff(t *testing.T) {
	for _, variables := range [][]string{
		{"POLICY_FLIE="},
		{"POLICY_FLIE=p", "POLICY_FILE=p"},
		{"POLICY_FLIE=p", "CONFIG=" + write(t, "gw.yaml", "policy_file: p")},
		{"ADMIN_TOKN=t", "ADMIN_TOKEN_FILE=" + write(t, "token", "0123456789abcdef")},
	} {
		if c := mustLoad(t, append(variables, "UPSTREAM=amqp://b", "TLS_CERT=c")...); len(c.Warnings) != 1 {
			t.Errorf("%q: warnings %q", variables, c.Warnings)
		}
	}
}

// This holds settings that are yet to be added, too.
func TestEverySlipInEverySettingLeadsBackToIt(t *testing.T) {
	names := allSettings.names()
	for _, name := range names {
		for i := len(name) % 3; i < len(name)-1; i += 3 {
			for _, slip := range []string{name[:i] + name[i+1:], name[:i] + name[i+1:i+2] + name[i:i+1] + name[i+2:]} {
				if got := suggest(slip, names); !isSetting(slip) && (!got.nearMiss || !slices.Contains(got.names, name)) {
					t.Errorf("%s for %s: %+v", slip, name, got)
				}
			}
		}
	}
}

func TestAnUnknownKeyGetsNoWildGuess(t *testing.T) {
	for key, want := range map[string]string{
		"policy": `"policy"; the nearest is policy_file`, "AMQP_GW_POLICY_FILE": "; the nearest is policy_file", "policyFile": "; the nearest is policy_file",
		"route": "; the nearest is routes", "colour": `unknown key "colour"`, "hostnames": "move it into an entry of routes",
	} {
		if problems, _ := findings(Prefix + "CONFIG=" + write(t, "gw.yaml", key+": x")); !strings.HasSuffix(problems, want) {
			t.Errorf("%s: %q", key, problems)
		}
	}
}

func TestQuotesAreBlamedForEverySetting(t *testing.T) {
	for _, name := range allSettings.names() {
		for _, value := range []string{`"MARK"`, `'MARK'`, `“MARK”`, `["MARK", "b"]`} {
			c, err := Load([]string{Prefix + name + "=" + value})
			found := strings.TrimPrefix(fmt.Sprint(err), "<nil>") + strings.Join(c.Warnings, "\n")
			if !strings.HasPrefix(found, Prefix+name+": the value is in quotes") || strings.Contains(found, "\n") || strings.Contains(found, "MARK") {
				t.Errorf("%s=%s: %q", name, value, found)
			}
		}
	}
	_, err := load("TLS_CERT=c", "UPSTREAM_FILE="+write(t, "url", `"amqp://b"`))
	wantProblems(t, err, "AMQP_GW_UPSTREAM_FILE: the value is in quotes")

	_, err = load("UPSTREAM=amqp://b", "TLS_CERT=c", `REDIS_URL="redis://r"`, `SACRED_STORE="postgres://p"`)
	wantProblems(t, err, "REDIS_URL: the value is in quotes", "SACRED_STORE: the value is in quotes")

	c := mustLoad(t, "UPSTREAM=amqp://b", "TLS_CERT=c", `TLS_KEY_PASSWORD="a b"`)
	if c.TLS.KeyPassword != `"a b"` {
		t.Errorf("the password lost its quotes: %s", string(c.TLS.KeyPassword))
	}
}

func TestBitsPastTheLengthOfANetworkWarn(t *testing.T) {
	for networks, want := range map[string]string{
		"10.0.0.1/8": "every machine in 10.0.0.0/8", "192.0.2.7, 2001:db8::1/32": "every machine in 2001:db8::/32", "::ffff:10.1.0.0/104": "every machine in 10.0.0.0/8",
		"10.0.0.0/8,192.0.2.7,192.0.2.8/32": "",
	} {
		if _, warnings := findings(Prefix + "PROXY_FROM=" + networks); !strings.Contains(warnings, want) || (want == "") != (warnings == "") {
			t.Errorf("%s: %q", networks, warnings)
		}
	}
	if _, warnings := findings(Prefix + "CONFIG=" + write(t, "gw.yaml", "proxy_from: [192.0.2.7, 10.0.0.1/8]")); !strings.Contains(warnings, "gw.yaml:1: proxy_from: 10.0.0.1/8") {
		t.Errorf("in the file: %q", warnings)
	}
}

func TestAValueGetsTheHintForItsOwnFault(t *testing.T) {
	for variable, want := range map[string]string{
		"DRAIN_GRACE=5":   "write it with a unit",
		"DRAIN_GRACE=1d":  "the units are",
		"DRAIN_GRACE=5 s": "no space",
		"DRAIN_GRACE=-5s": "below zero",
		"TLS_KEY=-----BEGIN PRIVATE KEY-----\nMARK\n-----END PRIVATE KEY-----": "give its path",
		"UPSTREAM_CA=LS0tLS1CRUdJTiBMARK":                                      "give its path",
		"CONFIG=" + write(t, "gw.yaml", "policy_file:\n- a"):                   "found a list",
	} {
		if problems, _ := findings(Prefix + variable); !strings.Contains(problems, want) || strings.Contains(problems, "MARK") {
			t.Errorf("%q: %q", variable, problems)
		}
	}
}
