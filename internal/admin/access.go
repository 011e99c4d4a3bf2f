package admin

import (
	"crypto/sha256"
	"crypto/subtle"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/amqp-gw/amqp-gw/internal/config"
)

// access decides who may see and close connections.
type access struct {
	config.Admin
	bound net.Addr
}

// denial is a status and a sentence for the caller.
type denial struct {
	status   int
	sentence string
}

// check returns nil for a request of the operator.
func (a access) check(r *http.Request) *denial {
	// A token that is set holds on loopback too: a reverse proxy there need not give itself away.
	if a.Token == "" && !a.isLocal(r) {
		return &denial{http.StatusForbidden, "on an address other than loopback, only /healthz, /readyz and /metrics answer until AMQP_GW_ADMIN_TOKEN is set"}
	}
	if !a.knowsHost(r.Host) {
		return &denial{http.StatusForbidden, fmt.Sprintf("the name %.255q is not in AMQP_GW_ADMIN_HOSTS; add it, or use localhost or an IP address", r.Host)}
	}
	if isCrossSite(r) {
		return &denial{http.StatusForbidden, "requests from other sites are refused"}
	}
	if a.Token != "" && !a.hasToken(r) {
		return &denial{http.StatusUnauthorized, "the token is missing or wrong; send the gateway's AMQP_GW_ADMIN_TOKEN, which a command also finds through --config"}
	}
	return nil
}

var proxyHeaders = []string{"Forwarded", "Via", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto", "X-Real-Ip"}

// isLocal asks for a port that only this machine can reach, as on any other
// a service mesh hands in the whole network's requests from loopback.
func (a access) isLocal(r *http.Request) bool {
	proxied := slices.ContainsFunc(proxyHeaders, func(name string) bool { return r.Header[name] != nil })
	host, err := netip.ParseAddr(config.CanonicalHost(r.Host))
	addressedElsewhere := err == nil && !host.IsLoopback()
	return isLoopback(a.bound.String()) && isLoopback(r.RemoteAddr) && !proxied && !addressedElsewhere
}

func isLoopback(hostPort string) bool {
	address, err := netip.ParseAddrPort(hostPort)
	return err == nil && address.Addr().IsLoopback()
}

// knowsHost stops DNS rebinding, which needs a name that a stranger controls.
func (a access) knowsHost(header string) bool {
	host := config.CanonicalHost(header)
	if _, err := netip.ParseAddr(host); err == nil {
		return true
	}
	return host != "" && slices.ContainsFunc(append([]string{"localhost", a.Address}, a.Hosts...),
		func(known string) bool { return config.CanonicalHost(known) == host })
}

// isCrossSite passes a link to the page, which holds no data and cannot be framed.
func isCrossSite(r *http.Request) bool {
	if r.Method == http.MethodGet && r.URL.Path == "/" && r.Header.Get("Sec-Fetch-Dest") == "document" {
		return false
	}
	// The library lets every read through, so it is asked as if this were a write.
	write := *r
	write.Method = http.MethodPost
	return new(http.CrossOriginProtection).Check(&write) != nil
}

// hasToken compares digests, so that the time tells nothing of the length either.
func (a access) hasToken(r *http.Request) bool {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	got, want := sha256.Sum256([]byte(token)), sha256.Sum256([]byte(a.Token))
	return subtle.ConstantTimeCompare(got[:], want[:]) == 1 && strings.EqualFold(scheme, "Bearer")
}
