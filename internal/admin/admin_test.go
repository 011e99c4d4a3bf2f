package admin

import (
	"cmp"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"strings"
	"testing"

	"go.uber.org/goleak"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/gateway"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestAccess(t *testing.T) {
	const token, remote, everywhere = "0123456789abcdef", "192.0.2.7:50000", "[::]:9671"
	const bearer = "Authorization: Bearer " + token
	for name, c := range map[string]struct {
		token                   config.Secret
		bound, peer, host, path string
		headers                 []string
		want                    int // 0 admits
	}{
		"loopback":                   {},
		"IPv6 loopback":              {bound: "[::1]:9671", peer: "[::1]:50000", host: "[::1]:9671"},
		"forwarded port":             {host: "LOCALHOST.:8080"},
		"remote peer":                {peer: remote, want: 403},
		"loopback peer, open port":   {bound: everywhere, want: 403},
		"proxy by header":            {headers: []string{"Forwarded: for=192.0.2.7"}, want: 403},
		"proxy by empty header":      {headers: []string{"X-Real-IP: "}, want: 403},
		"proxy by Host":              {host: "192.0.2.1", want: 403},
		"token that nobody set":      {bound: everywhere, headers: []string{"Authorization: Bearer "}, want: 403},
		"rebinding":                  {host: "localhost.example:9671", want: 403},
		"rebinding by address":       {host: "127.0.0.1.example", want: 403},
		"own origin":                 {headers: []string{"Origin: http://127.0.0.1:9671"}},
		"other port's origin":        {headers: []string{"Origin: http://127.0.0.1:8080"}, want: 403},
		"null origin":                {headers: []string{"Origin: null"}, want: 403},
		"same site":                  {headers: []string{"Sec-Fetch-Site: same-site"}, want: 403},
		"link to the page":           {path: "/", headers: []string{"Sec-Fetch-Site: cross-site", "Sec-Fetch-Dest: document"}},
		"link to the API":            {headers: []string{"Sec-Fetch-Site: cross-site", "Sec-Fetch-Dest: document"}, want: 403},
		"page in a frame":            {path: "/", headers: []string{"Sec-Fetch-Site: cross-site", "Sec-Fetch-Dest: iframe"}, want: 403},
		"token":                      {token: token, bound: everywhere, peer: remote, host: "192.0.2.1:9671", headers: []string{bearer}},
		"token under a listed name":  {token: token, host: "GW.example", headers: []string{bearer}},
		"token under another name":   {token: token, host: "other.example", headers: []string{bearer}, want: 403},
		"token from another site":    {token: token, headers: []string{bearer, "Sec-Fetch-Site: cross-site"}, want: 403},
		"token left out on loopback": {token: token, want: 401},
		"token too long":             {token: token, headers: []string{bearer + "0"}, want: 401},
		"token in another scheme":    {token: token, headers: []string{"Authorization: Basic " + token}, want: 401},
		"token in the URL":           {token: token, path: "/api/status?token=" + token, want: 401},
	} {
		r := httptest.NewRequest(http.MethodGet, cmp.Or(c.path, "/api/status"), nil)
		r.RemoteAddr, r.Host = cmp.Or(c.peer, "127.0.0.1:50000"), cmp.Or(c.host, "127.0.0.1:9671")
		for _, header := range c.headers {
			name, value, _ := strings.Cut(header, ": ")
			r.Header.Set(name, value)
		}
		bound := net.TCPAddrFromAddrPort(netip.MustParseAddrPort(cmp.Or(c.bound, "127.0.0.1:9671")))
		rules := access{config.Admin{Address: bound.String(), Token: c.token, Hosts: []string{"gw.example"}}, bound}
		if got := cmp.Or(rules.check(r), &denial{}); got.status != c.want {
			t.Errorf("%s: got %v, want %d", name, got, c.want)
		}
	}
}

func TestTakenDefaultPortIsOnlyAWarning(t *testing.T) {
	occupant := httptest.NewServer(nil)
	defer occupant.Close()
	core, logs := observer.New(zap.WarnLevel)
	settings := &config.Config{Admin: config.Admin{Address: occupant.Listener.Addr().String()}} // with no origin, as a default has
	stop, err := StartSacred(settings, Sacred{}, "v1.2.3", zap.New(core))
	stop()
	if err != nil || logs.FilterMessageSnippet("set ADMIN").Len() != 1 {
		t.Errorf("got %v and %v", err, logs.All())
	}
}

func TestHistoryKeepsTheLatest(t *testing.T) {
	var h history
	h.record(func() gateway.Totals { return gateway.Totals{} })()
	for i := range int64(1000) {
		h.add(gateway.Totals{Admitted: i})
	}
	if all := h.all(); len(all) != keptSamples || all[keptSamples-1].Admitted != 999 {
		t.Errorf("kept %d samples, the last %v", len(all), all[len(all)-1])
	}
}

func TestClientKnowsAStranger(t *testing.T) {
	for _, answer := range []string{"<html>", "{}", `{"connections":[],"next":7}`} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, answer) }))
		client := Client{URL: &url.URL{Scheme: "http", Host: server.Listener.Addr().String()}}
		if _, _, err := client.Connections(t.Context(), "", 0); err == nil || !strings.Contains(err.Error(), "does not answer like") {
			t.Errorf("listing from %s: %v", answer, err)
		}
		if _, err := client.Connection(t.Context(), 1); err == nil {
			t.Errorf("%s passed for a connection", answer)
		}
		if _, err := client.CloseUser(t.Context(), "alice", ""); err == nil {
			t.Errorf("%s passed for closing a user's connections", answer)
		}
		if client.CloseConnection(t.Context(), 1) == nil {
			t.Errorf("%s passed for a close", answer)
		}
		server.Close()
	}
}
