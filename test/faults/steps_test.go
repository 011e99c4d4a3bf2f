//go:build linux

package faults

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/http"
	"os"
	"path"
	"strings"
	"testing"

	goamqp "github.com/Azure/go-amqp"
	"github.com/coder/websocket"

	"github.com/amqp-gw/amqp-gw/internal/sacred"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

func trusting(t *testing.T, caFile string) *tls.Config {
	roots, err := os.ReadFile(caFile)
	must(t, err)
	config := &tls.Config{RootCAs: x509.NewCertPool(), ServerName: "localhost"}
	config.RootCAs.AppendCertsFromPEM(roots)
	return config
}

// dependency is a server that a login needs.
type dependency struct {
	relay    *relay
	route    string                                  // in YAML, with RELAY, BROKER and CAFILE to fill in
	login    func(route, relayAddress string) []byte // the client's SASL frames
	minSteps int
}

func always(password string) func(route, _ string) []byte {
	return func(route, _ string) []byte { return wire.Plain("alice", password, route) }
}

// startRoutes gives each relay a route, whose hostname is its name.
func (d dependency) startRoutes(t *testing.T, timeout string, relays map[string]*relay) *server {
	t.Helper()
	broker, caFile, routes := wire.StartBroker(t).Address, peers.CAFile(t, ca), "routes:\n"
	for name, r := range relays {
		route := strings.NewReplacer("RELAY", r.address, "BROKER", broker, "CAFILE", caFile).Replace(d.route)
		routes += fmt.Sprintf("  - {name: %s, hostnames: %[1]s, upstream_health_interval: 0, %s}\n", name, route)
	}
	return startGateway(t, peers.Settings{"CONFIG": peers.WriteFile(t, "gw.yaml", routes), "HANDSHAKE_TIMEOUT": timeout})
}

func (d dependency) breakEveryStep(t *testing.T) {
	g := d.startRoutes(t, "1m", map[string]*relay{"good": d.relay.start(t)})
	var steps [][]byte
	// A BEEP session that only checks the login is released afterwards, and that is one more step.
	releases := strings.Contains(d.route, "sacred: ")
	g.WaitUntil(t, "a good login with all its steps", func() bool {
		d.relay.restart(t)
		conn := wire.Dial(t, g.address)
		defer conn.Close() // after the count, so that its end adds no step
		if enter(conn, nil, d.login("good", d.relay.address), wire.Open("")) != admitted {
			return false
		}
		if releases {
			d.relay.waitIdle(t)
		}
		steps = d.relay.takeSteps()
		// The gateway waits only a second for the answer to its release.
		return !releases || (len(steps) > 0 && bytes.Contains(steps[len(steps)-1], []byte("<ok")))
	})
	relays := everyFault(t, d.relay, steps, d.minSteps)
	g = d.startRoutes(t, shortTimeout, relays)
	together(t, relays, func(t *testing.T, r *relay) {
		name := path.Base(t.Name())
		logIn := func() string { return knock(g.address, nil, d.login(name, r.address), wire.Open("")) }
		var verdict string
		r.strike(t, func() { verdict = logIn() })
		want := []string{"sys-temp", "amqp:connection:forced", "amqp:resource-limit-exceeded"}
		if !strings.HasPrefix(name, "stall") && !strings.HasPrefix(name, "reset") {
			want = append(want, "sys-perm", "amqp:internal-error")
		}
		if releases && r.faultStep == len(steps)-1 {
			want = append(want, admitted) // SACRED has given its verdict by then
		}
		// A gateway that stalls for a second forgets a failed download, and makes a whole new session for it.
		if releases && len(r.takeSteps()) >= r.faultStep+len(steps) {
			want = append(want, admitted)
		}
		wantVerdict(t, verdict, want...)
		r.waitDropped(t)
		g.WaitUntil(t, "the route to recover", func() bool { return logIn() == admitted })
	})
	g.waitMetric(t, "amqp_gw_pending_handshakes", 0)
}

func ldapDependency(t *testing.T, slapd *peers.Slapd, scheme, url string) dependency {
	return dependency{
		relay: &relay{target: peers.HostPort(t, url), targetTLS: trusting(t, slapd.CAFile)},
		route: fmt.Sprintf("upstream: 'amqp://s:s@BROKER', ldap_url: '%s://RELAY', ldap_ca: CAFILE, ldap_timeout: 1m, "+
			"ldap_bind_dn: %q, ldap_bind_password: %q, ldap_user_base: %q, ldap_group_base: %q",
			scheme, peers.LDAPSearcher, peers.LDAPSearcherPassword, peers.LDAPPeople, peers.LDAPGroups),
		login: always(peers.LDAPUserPassword), minSteps: 9,
	}
}

func sacredDependency(t *testing.T, route string, minSteps int) dependency {
	s := startSacred(t, "pw", nil)
	credential := sacred.FilePayload([]byte(`{"user": "orders", "password": "pw"}`))
	must(t, s.session(t).Upload(t.Context(), sacred.Credential{Selector: "broker", Payload: credential}))
	return dependency{&relay{target: s.address, targetTLS: clientTLS}, route + ", sacred_ca: CAFILE", always("pw"), minSteps}
}

func TestAServerFailsAtEveryStepOfALogin(t *testing.T) {
	t.Parallel()
	together(t, map[string]func(*testing.T) dependency{
		"broker": func(t *testing.T) dependency {
			return dependency{&relay{target: wire.StartBroker(t).Address}, "upstream: 'amqps://RELAY', upstream_ca: CAFILE", always("pw"), 6}
		},
		"SACRED with a credential": func(t *testing.T) dependency {
			return sacredDependency(t, "upstream: 'amqp://BROKER', upstream_login: sacred, sacred: 'sacred://RELAY'", 7)
		},
		"SACRED as the backend": func(t *testing.T) dependency { return sacredDependency(t, "upstream: 'sacred://RELAY'", 6) },
		"SACRED with OTP": func(t *testing.T) dependency {
			s := startSacred(t, "pw", nil)
			return dependency{
				&relay{target: s.address, targetTLS: clientTLS},
				"upstream: 'amqp://s:s@BROKER', mechanisms: OTP, sacred: 'sacred://RELAY', sacred_ca: CAFILE",
				func(route, _ string) []byte { return otpLogin(route, s.enrol(t, "a long pass phrase")) }, 7,
			}
		},
		"LDAP": func(t *testing.T) dependency {
			slapd := peers.StartSlapd(t)
			return ldapDependency(t, slapd, "ldaps", slapd.URL)
		},
		"LDAP with StartTLS": func(t *testing.T) dependency {
			slapd := peers.StartSlapd(t)
			return ldapDependency(t, slapd, "ldap", slapd.StartTLSURL)
		},
		"JWKS": func(t *testing.T) dependency {
			issuer := peers.StartIssuer(t)
			return dependency{
				&relay{target: peers.HostPort(t, issuer.URL), targetTLS: trusting(t, issuer.CAFile), background: true},
				"upstream: 'amqp://s:s@BROKER', jwt_issuer: 'https://RELAY', jwt_ca: CAFILE, jwt_audience: " + peers.Audience,
				func(route, relay string) []byte {
					return wire.Plain("alice", issuer.Token(t, "alice", `"iss": "https://`+relay+`"`), route)
				}, 6,
			}
		},
	}, func(t *testing.T, start func(*testing.T) dependency) { start(t).breakEveryStep(t) })
}

// Redis only shares limits, so the right outcome is that each gateway goes on deciding alone.
func TestRedisFailsAtEveryStep(t *testing.T) {
	t.Parallel()
	redis := peers.StartRedis(t)
	broker, policy := wire.StartBroker(t, "alice"), peers.WriteFile(t, "policy.yaml", "rules: [{name: one, max_connections: 1}]")
	start := func(t *testing.T, r *relay) *server {
		// The route's name keeps each gateway's counts apart.
		routes := fmt.Sprintf("routes: [{name: r%s, hostnames: '*', upstream: %q, policy_file: %q}]", strings.ToLower(rand.Text()), broker.URL, policy)
		g := startGateway(t, peers.Settings{
			"CONFIG": peers.WriteFile(t, "gw.yaml", routes), "REDIS_URL": strings.Replace(redis.URL, redis.Address, r.address, 1) + "?timeout=2s&lease=30s",
		})
		g.WaitUntil(t, "Redis to be asked", func() bool { return r.struck.Load() || g.scrape(t)("amqp_gw_redis_up") == 1 })
		return g
	}
	exchange := func(t *testing.T, g *server) {
		var holder *wire.Conn
		g.WaitUntil(t, "alice's one place", func() bool {
			holder = wire.Dial(t, g.address)
			return enter(holder, nil, wire.Plain("alice", peers.Password("alice"), ""), wire.Open("")) == admitted || holder.Close() != nil
		})
		defer holder.Close()
		wantVerdict(t, knockPlain(g.address, "alice", peers.Password("alice"), ""), "amqp:resource-limit-exceeded")
		wantVerdict(t, knockPlain(g.address, "mallory", "wrong", ""), "auth")
	}
	model := (&relay{target: redis.Address}).start(t)
	var steps [][]byte
	for range 2 { // the first also loads the scripts
		g := start(t, model)
		exchange(t, g)
		steps = model.takeSteps()
		g.Kill()
		model.takeSteps()
	}
	together(t, everyFault(t, model, steps, 6), func(t *testing.T, r *relay) {
		g := start(t, r)
		g.WaitUntil(t, "the fault", func() bool { exchange(t, g); return r.struck.Load() || t.Failed() })
		exchange(t, g)
		g.waitMetric(t, "amqp_gw_redis_up", 1)
	})
}

// breakEveryClientStep has a real client log in through the relays. Successes is the metric that counts logins.
// After a login, finish hangs up, and returns an error if the client had not got in after all.
func breakEveryClientStep(t *testing.T, s *server, target, successes string, minSteps int, logIn func(ctx context.Context, address string) (finish func() error, err error)) {
	model := (&relay{target: target, targetTLS: clientTLS, faultyClient: true}).start(t)
	var steps [][]byte
	goodLogin := func() bool {
		model.restart(t)
		finish, err := logIn(t.Context(), model.address)
		steps = model.takeSteps()
		return err == nil && finish() == nil
	}
	s.WaitUntil(t, "a good login", goodLogin)
	s.WaitUntil(t, "it to be counted", func() bool { return s.scrape(t)(successes) > 0 })
	before, letIn := s.footprint(t), s.scrape(t)(successes)
	together(t, everyFault(t, model, steps, minSteps), func(t *testing.T, r *relay) {
		r.strike(t, func() {
			ctx, cancel := context.WithTimeout(t.Context(), peers.Patience)
			defer cancel()
			if finish, err := logIn(ctx, r.address); err == nil && finish() == nil {
				t.Error("the client got in")
			}
		})
		r.waitDropped(t)
	})
	s.waitFootprint(t, before, 2*heapNoise)
	if more := s.scrape(t)(successes) - letIn; more != 0 {
		t.Errorf("%d faulty clients were let in", more)
	}
	s.WaitUntil(t, "another good login", goodLogin)
}

// trySession closes the connection. A gateway that refuses at its deadline sends an open too, so only a session proves entry.
func trySession(ctx context.Context, conn *goamqp.Conn) error {
	defer conn.Close()
	_, err := conn.NewSession(ctx, nil)
	return err
}

func TestAClientFailsAtEveryStepOfALogin(t *testing.T) {
	t.Parallel()
	const admissions = `amqp_gw_handshakes_total{outcome="admitted",route="default"}`
	options := &goamqp.ConnOptions{SASLType: goamqp.SASLTypePlain("alice", "pw"), TLSConfig: clientTLS}
	start := func(t *testing.T, scheme string) (*server, string) {
		address := peers.FreeAddress(t)
		return startGateway(t, peers.Settings{
			"LISTEN": scheme + "://" + address, "UPSTREAM": wire.StartBroker(t).URL, "UPSTREAM_HEALTH_INTERVAL": "0", "HANDSHAKE_TIMEOUT": shortTimeout,
		}), address
	}
	together(t, map[string]func(*testing.T){
		"AMQP": func(t *testing.T) {
			g, target := start(t, "amqps")
			breakEveryClientStep(t, g, target, admissions, 5, func(ctx context.Context, address string) (func() error, error) {
				conn, err := goamqp.Dial(ctx, "amqps://"+address, options)
				return func() error { return trySession(ctx, conn) }, err
			})
		},
		"WebSocket": func(t *testing.T) {
			g, target := start(t, "wss")
			upgrade := &websocket.DialOptions{Subprotocols: []string{"amqp"}, HTTPClient: &http.Client{Transport: &http.Transport{TLSClientConfig: clientTLS}}}
			breakEveryClientStep(t, g, target, admissions, 6, func(ctx context.Context, address string) (func() error, error) {
				socket, response, err := websocket.Dial(ctx, "wss://"+address, upgrade)
				if err != nil {
					return nil, err
				}
				if response.Body != nil {
					response.Body.Close()
				}
				conn, err := goamqp.NewConn(ctx, websocket.NetConn(ctx, socket, websocket.MessageBinary), &goamqp.ConnOptions{SASLType: options.SASLType})
				return func() error { return trySession(ctx, conn) }, err
			})
		},
		"SACRED": func(t *testing.T) {
			s := startSacred(t, "pw", peers.Settings{"HANDSHAKE_TIMEOUT": shortTimeout})
			breakEveryClientStep(t, s, s.address, `amqp_gw_sacred_logins_total{outcome="ok"}`, 6, func(ctx context.Context, address string) (func() error, error) {
				client, err := sacred.Dial(ctx, address, clientTLS)
				if err != nil {
					return nil, err
				}
				if err = client.Login(ctx, "alice", "pw", ""); err != nil {
					client.Close()
				}
				return func() error { client.Close(); return nil }, err
			})
		},
	}, func(t *testing.T, run func(*testing.T)) { run(t) })
}
