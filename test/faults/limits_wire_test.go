//go:build linux

package faults

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

// boundary is a stated limit, tried at its value, one above and far above.
type boundary struct {
	limit, far int
	passes     func(t *testing.T, amount int) bool
}

// tryBoundaries also caps the time, and what the server allocates for the amount that is far over.
func (s *server) tryBoundaries(t *testing.T, allocationCap int, boundaries map[string]boundary) {
	const allocated = "go_memstats_alloc_bytes_total"
	for name, b := range boundaries {
		t.Run(name, func(t *testing.T) {
			if !b.passes(t, b.limit) {
				t.Errorf("%d is refused", b.limit)
			}
			if b.passes(t, b.limit+1) {
				t.Errorf("%d passes", b.limit+1)
			}
			before, began := s.scrape(t)(allocated), time.Now()
			if b.passes(t, b.far) {
				t.Errorf("%d passes", b.far)
			}
			if cost, took := s.scrape(t)(allocated)-before, time.Since(began); cost > allocationCap || took > longestWait {
				t.Errorf("%d cost %d bytes and %v", b.far, cost, took)
			}
		})
	}
}

// sized builds something of exactly this size, around a filler.
func sized(size int, build func(filler string) []byte) []byte {
	const trial = 1000 // long enough for the wide encodings
	overhead := len(build(strings.Repeat("x", trial))) - trial
	return build(strings.Repeat("x", size-overhead))
}

func openOfSize(size int) []byte {
	return sized(size, func(filler string) []byte { return wire.Frame(amqp.Open{ContainerID: filler}.Encode()) })
}

func outcomeOfSize(size int) []byte {
	return sized(size, func(filler string) []byte { return wire.Encode(saslframe.Outcome{AdditionalData: []byte(filler)}) })
}

// nested returns lists within lists.
func nested(depth int) amqp.Value {
	var value []byte
	for left := depth - 1; left > 0; left-- {
		value = binary.BigEndian.AppendUint32(append(value, 0xd0), uint32(9*(left-1)+4+3))
		value = binary.BigEndian.AppendUint32(value, 1)
	}
	return append(value, 0xc0, 1, 0)
}

// scriptedBroker says the next script to each connection.
func scriptedBroker(t *testing.T) (url string, scripts chan<- []byte) {
	next := make(chan []byte, 1)
	return "amqp://" + peers.Serve(t, func(ctx context.Context, conn net.Conn) {
		select {
		case script := <-next:
			_, _ = conn.Write(script)
			_, _ = io.Copy(io.Discard, conn)
		case <-ctx.Done():
		}
	}), next
}

var plainOffer = slices.Concat(wire.SASL, wire.Encode(saslframe.Mechanisms{Names: []string{"PLAIN"}}))

func TestLimitsOfTheHandshake(t *testing.T) {
	t.Parallel()
	scripted, scripts := scriptedBroker(t)
	webSockets := peers.FreeAddress(t)
	address := peers.FreeAddress(t)
	g := startGateway(t, peers.Settings{
		"LISTEN": "amqp://" + address + ",ws://" + webSockets, "UPSTREAM": wire.StartBroker(t).URL, "PROXY_FROM": "127.0.0.1",
		"CONFIG": peers.WriteFile(t, "gw.yaml", "routes: [{name: s, hostnames: scripted, upstream_health_interval: 0, upstream_connect_timeout: 1m, upstream: '"+scripted+"'}]"),
	})
	proxy, init, open := []byte("PROXY UNKNOWN\r\n"), wire.Plain("alice", "pw", ""), wire.Open("")
	opens := func(open amqp.Open) bool { return knock(address, proxy, init, wire.Frame(open.Encode())) == admitted }
	brokerSays := func(parts ...[]byte) bool {
		scripts <- slices.Concat(parts...)
		return knock(address, proxy, wire.Plain("alice", "pw", "scripted"), open) == admitted
	}
	g.tryBoundaries(t, 8<<20, map[string]boundary{
		"a client's open": {64 << 10, 16 << 20, func(_ *testing.T, n int) bool { return knock(address, proxy, init, openOfSize(n)) == admitted }},
		"a broker's open": {64 << 10, 16 << 20, func(_ *testing.T, n int) bool { return brokerSays(brokerGreeting(openOfSize(n))) }},
		"a broker's SASL frame": {64 << 10, 16 << 20, func(_ *testing.T, n int) bool {
			return brokerSays(plainOffer, outcomeOfSize(n), wire.AMQP, open)
		}},
		"nesting": {32, 7000, func(_ *testing.T, n int) bool {
			const around = 2 // the open's list and the map
			return opens(amqp.Open{ContainerID: "c", Properties: amqp.Map(amqp.Symbol("k"), nested(n-around))})
		}},
		"symbols": {1024, 30_000, func(_ *testing.T, n int) bool {
			return opens(amqp.Open{ContainerID: "c", DesiredCapabilities: slices.Repeat([]string{"c"}, n)})
		}},
		"a name": {1024, 60_000, func(_ *testing.T, n int) bool {
			return knock(address, proxy, wire.Plain(strings.Repeat("n", n), "pw", ""), open) == admitted
		}},
		"PROXY v1": {107, 16 << 20, func(_ *testing.T, n int) bool {
			return knock(address, sized(n, func(filler string) []byte { return []byte("PROXY UNKNOWN " + filler + "\r\n") }), init, open) == admitted
		}},
		"PROXY v2": {4 << 10, 64 << 10, func(_ *testing.T, n int) bool {
			const start, addresses, padding = "\r\n\r\n\x00\r\nQUIT\n\x21\x11", "\xc0\x00\x02\x01\xc0\x00\x02\x02\x00\x01\x00\x02", "\x04"
			return knock(address, sized(n, func(filler string) []byte {
				rest := append(binary.BigEndian.AppendUint16([]byte(addresses+padding), uint16(len(filler))), filler...)
				return append(binary.BigEndian.AppendUint16([]byte(start), uint16(len(rest))), rest...)
			}), init, open) == admitted
		}},
		"a WebSocket upgrade": {32 << 10, 16 << 20, func(t *testing.T, n int) bool {
			conn := wire.Dial(t, webSockets).Send(proxy)
			_, _ = conn.Write(sized(n, func(filler string) []byte {
				return []byte("GET / HTTP/1.1\r\nHost: localhost\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n" +
					"Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nCookie: " + filler + "\r\n\r\n")
			}))
			status, _ := io.ReadAll(io.LimitReader(conn, 12))
			return string(status) == "HTTP/1.1 101"
		}},
		"a filter": {512, 16 << 10, func(t *testing.T, n int) bool {
			status, _ := g.get(t, "/api/connections?filter="+strings.Repeat("x", n), "")
			return status == http.StatusOK
		}},
		"a page of connections": {1000, 1 << 40, func(t *testing.T, n int) bool {
			status, _ := g.get(t, "/api/connections?limit="+strconv.Itoa(n), "")
			return status == http.StatusOK
		}},
	})
}

func TestLimitsOfTheProbe(t *testing.T) {
	t.Parallel()
	url, scripts := scriptedBroker(t)
	password := peers.WriteFile(t, "password", "pw")
	rest := slices.Concat(wire.AMQP, wire.Open(""), wire.Frame(amqp.Begin{RemoteChannel: amqp.Some[uint16](0)}.Encode()), wire.Frame(amqp.Close{}.Encode()))
	probe := func(words string, script ...[]byte) {
		t.Helper()
		scripts <- slices.Concat(script...)
		runCapped(t, nil, words, "probe", url, "--allow-plaintext", "-u", "alice", "--password-file", password, "--timeout", "1m")
	}
	probe("", plainOffer, outcomeOfSize(64<<10), rest)
	probe("too large", plainOffer, outcomeOfSize(16<<20), rest)
	challenge := wire.Encode(saslframe.Challenge{Data: []byte{}})
	probe("", plainOffer, bytes.Repeat(challenge, 3), wire.Encode(saslframe.Outcome{}), rest)
	probe("4 rounds", plainOffer, bytes.Repeat(challenge, 10_000))
	probe("the limit is 10000000", wire.SASL, wire.Encode(saslframe.Mechanisms{Names: []string{"SCRAM-SHA-256"}}),
		wire.Encode(saslframe.Challenge{Data: []byte("r=x,s=eA==,i=2000000000")}))
}

func TestLimitsOfAnIssuer(t *testing.T) {
	t.Parallel()
	issuer := peers.StartIssuer(t)
	keys, paths := issuer.Keys(t), http.NewServeMux()
	paths.HandleFunc("/redirects/{count}", func(w http.ResponseWriter, r *http.Request) {
		if count, _ := strconv.Atoi(r.PathValue("count")); count > 0 {
			http.Redirect(w, r, strconv.Itoa(count-1), http.StatusFound)
		} else {
			fmt.Fprint(w, keys)
		}
	})
	paths.HandleFunc("/bytes/{count}", func(w http.ResponseWriter, r *http.Request) {
		count, _ := strconv.Atoi(r.PathValue("count"))
		fmt.Fprint(w, keys, strings.Repeat(" ", count-len(keys)))
	})
	site := httptest.NewServer(paths)
	defer site.Close()
	var g *server
	broker, token, routes := wire.StartBroker(t), issuer.Token(t, "alice", ""), "routes:\n"
	boundaries := map[string]boundary{"redirects": {limit: 3, far: 1 << 30}, "bytes": {limit: 1 << 20, far: 16 << 20}}
	for name, b := range boundaries {
		for _, n := range []int{b.limit, b.limit + 1, b.far} {
			routes += fmt.Sprintf("- {name: %s%d, hostnames: %[1]s%[2]d, jwt_jwks_url: '%[3]s/%[1]s/%[2]d', jwt_issuer: %[4]q, jwt_audience: %[5]s, upstream: 'amqp://s:s@%[6]s'}\n",
				name, n, site.URL, issuer.URL, peers.Audience, broker.Address)
		}
		b.passes = func(_ *testing.T, n int) bool {
			return knockPlain(g.address, "alice", token, fmt.Sprint(name, n)) == admitted
		}
		boundaries[name] = b
	}
	g = startGateway(t, peers.Settings{"CONFIG": peers.WriteFile(t, "gw.yaml", routes)})
	g.tryBoundaries(t, 12<<20, boundaries)
}
