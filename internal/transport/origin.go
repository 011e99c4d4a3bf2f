package transport

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
)

// foreignOrigin returns the request's Origin, unless that only repeats the gateway's own address, as libraries' do.
//
// Only TLS makes that safe. A page can have its own name resolve to the gateway (DNS rebinding),
// and then its Origin and the Host agree too; but a browser refuses the gateway's certificate for that name.
func (c Conn) foreignOrigin(request *http.Request) string {
	origin := strings.Join(request.Header.Values("Origin"), ", ")
	// Anybody on the path can forge an http:// page of the same host. Some libraries
	// send that scheme over TLS, but no page can take Mozilla out of a browser's User-Agent.
	mayBeForged := !strings.HasPrefix(strings.ToLower(origin), "https://") && strings.HasPrefix(request.UserAgent(), "Mozilla/")
	if c.TLS != nil && namesHost(origin, request.Host) && !mayBeForged {
		return ""
	}
	return origin
}

func namesHost(origin, host string) bool {
	origin = strings.ToLower(origin)
	for _, scheme := range []string{"https://", "http://", "wss://", "ws://"} {
		origin = strings.TrimPrefix(origin, scheme)
	}
	return host != "" && origin != "null" && strings.TrimSuffix(strings.TrimSuffix(origin, "/"), ":443") == strings.TrimSuffix(strings.ToLower(host), ":443")
}

// OriginAllowed lets in a client without an Origin, which is no browser, and the listed pages.
func OriginAllowed(origin string, allowed []string) bool {
	origin = canonicalOrigin(origin)
	return origin == "" || slices.ContainsFunc(allowed, func(pattern string) bool {
		before, after, wildcard := strings.Cut(canonicalOrigin(pattern), "*")
		if !wildcard {
			return origin == before
		}
		rest, ok := strings.CutPrefix(origin, before)
		return ok && strings.HasSuffix(rest, after) && !strings.Contains(rest, ",")
	})
}

// canonicalOrigin drops the scheme's own port, as a browser does.
func canonicalOrigin(origin string) string {
	origin = strings.ToLower(origin)
	scheme, _, _ := strings.Cut(origin, "://")
	return strings.TrimSuffix(origin, map[string]string{"https": ":443", "http": ":80"}[scheme])
}

func (c Conn) originProblem(request *http.Request) error {
	switch {
	case c.Origin == "null":
		return fmt.Errorf("a page with the origin %q, as a local file or a sandboxed frame has, tried to connect; serve it from a site in WEBSOCKET_ORIGINS", c.Origin)
	case c.TLS == nil && namesHost(c.Origin, request.Host):
		return fmt.Errorf("the page's origin %.200q is the gateway's own address, which any page could claim on a port without TLS; use wss://, or list it in WEBSOCKET_ORIGINS", c.Origin)
	}
	return fmt.Errorf("a page at %.200q tried to connect; list it in WEBSOCKET_ORIGINS if it may", c.Origin)
}
