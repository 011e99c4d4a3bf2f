package config

import (
	"fmt"
	"strings"
	"testing"
)

func TestEachFaultOfAURLGetsItsOwnHint(t *testing.T) {
	const encode, vhost, scheme = "percent-encode", "UPSTREAM_VHOST", "no scheme"
	cases := map[string]string{
		"UPSTREAM=amqp://b/orders":             vhost,
		"UPSTREAM=amqp://gw:MARK@b:1/%2F":      vhost,
		"UPSTREAM=amqp://a,amqps://b/orders":   vhost,
		"UPSTREAM=amqp://gw:MARK@b?frame=1":    "options after ?",
		"UPSTREAM=amqp://gw:MARK@b:70000":      "port above",
		"UPSTREAM=amqp://gw:MARK@b:port":       "host or port is malformed",
		"UPSTREAM=amqp://gw:MARK@b^c":          "host or port is malformed",
		"UPSTREAM=amqp://gw:MARK@":             "no host",
		"UPSTREAM=gw:MARK@b":                   scheme,
		"UPSTREAM=amqp://gw:MARK@a,b":          scheme,
		"UPSTREAM=https://gw:MARK^@b/x":        scheme,
		"UPSTREAM=amqp://gw:12,MARK,x@b":       encode,
		"UPSTREAM=amqp://gw:12/MARK@b":         encode,
		"UPSTREAM=sacred://b/MARK":             "has a path",
		"SACRED=sacred://a:MARK^@b":            "takes no user",
		"LISTEN=wss://:443/MARK":               "serves every path",
		"LISTEN=amqps://gw:MARK^@localhost:80": "takes no user",
	}
	for _, character := range " \"#%,/<>?[\\]^`{|}é" {
		cases["UPSTREAM=amqp://gw:MARK"+string(character)+"x@b"] = encode
		if character != ' ' && character != 'é' && !strings.Contains(accountFix, " "+string(character)) {
			t.Errorf("the hint leaves out %c", character)
		}
	}
	for variable, want := range cases {
		_, err := Load([]string{Prefix + variable})
		got := fmt.Sprint(err)
		if !strings.Contains(got, want) || strings.Contains(got, "MARK") {
			t.Errorf("%s: got %s, want %q", variable, got, want)
		}
		for _, other := range []string{encode, vhost, scheme} {
			if other != want && strings.Contains(got, other) {
				t.Errorf("%s: %s has the hint %q too", variable, got, other)
			}
		}
	}
	if c := mustLoad(t, "UPSTREAM=AMQP://gw:!$&'()*+-.:;=@_~@b/", "TLS_CERT=c", "USERS_FILE=u"); c.Upstream.Endpoints[0].Password != "!$&'()*+-.:;=@_~" {
		t.Error("a character that the hint leaves out needs encoding too")
	}
}

func TestTheServiceAccountComesFromOnePlace(t *testing.T) {
	const password = " p^/,%41#é\"@ "
	for _, account := range [][]string{
		{"UPSTREAM=amqp://a,amqp://b", "UPSTREAM_USER=gw", "UPSTREAM_PASSWORD=" + password},
		{"UPSTREAM=amqp://gw@a", "UPSTREAM_PASSWORD_FILE=" + write(t, "password", password+"\r\n")},
		{"UPSTREAM=amqp://a", "UPSTREAM_USER_FILE=" + write(t, "user", "gw\n"), "UPSTREAM_PASSWORD=" + password},
	} {
		u := mustLoad(t, append(account, "TLS_CERT=c", "USERS_FILE=u")...).Upstream
		for _, endpoint := range u.Endpoints {
			if got := u.WithAccount(endpoint); u.Login != LoginService || got.User != "gw" || got.Password != password {
				t.Errorf("%q: got %s as %q with %q", account, u.Login, got.User, string(got.Password))
			}
		}
	}
	for settings, want := range map[string]string{
		"UPSTREAM=amqp://b UPSTREAM_USER=gw":                                 "AMQP_GW_UPSTREAM_PASSWORD: is not set",
		"UPSTREAM=amqp://b UPSTREAM_PASSWORD=x":                              "AMQP_GW_UPSTREAM_USER: is not set",
		"UPSTREAM=amqp://gw:x@b UPSTREAM_PASSWORD=y":                         "has a password too",
		"UPSTREAM=amqp://a,amqp://gw@b UPSTREAM_USER=gw UPSTREAM_PASSWORD=y": "URL 2 of UPSTREAM has a user too",
		"UPSTREAM=amqp://gw:x%00y@b":                                         "NUL",
		"UPSTREAM=amqp://gw@b UPSTREAM_PASSWORD=x\ny":                        "give the password alone",
		"UPSTREAM=amqp://b UPSTREAM_USER=gw UPSTREAM_LOGIN=passthrough":      "would not use",
		"UPSTREAM=sacred://b UPSTREAM_PASSWORD=x":                            "no use for",
		"UPSTREAM=amqp://b UPSTREAM_SERVER_NAME=c":                           "no effect without TLS",
		"UPSTREAM=amqps://b UPSTREAM_SERVER_NAME=c:5671":                     "not a hostname",
		"UPSTREAM=amqps://b UPSTREAM_SERVER_NAME=*.example.com":              "not a hostname",
		"UPSTREAM=sacred://b UPSTREAM_SERVER_NAME=c":                         "is about a broker",
	} {
		if _, err := load(append(strings.Split(settings, " "), "TLS_CERT=c")...); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s: got %v, want %q", settings, err, want)
		}
	}
}
