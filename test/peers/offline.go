package peers

import (
	"context"
	"net"
	"testing"
)

// NoInternet returns the value of HTTPS_PROXY for a process that must not reach a public server, such as
// Let's Encrypt, whatever its settings. The proxy hangs up on everybody. Go sends it every HTTPS
// request that is not for loopback, and does not look up the name first.
var NoInternet = Once(func(t testing.TB) string {
	return "http://" + Serve(t, func(context.Context, net.Conn) {})
})
