package test

import (
	"crypto/tls"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// asAlice is the way in for an account that the brokers have.
func asAlice(g *peers.Gateway) peers.Dial { return g.Dial("alice", peers.Password("alice")) }

// brokerUser passes a message, and returns whom RabbitMQ takes the connection for.
func brokerUser(t *testing.T, conn *peers.Conn, vhost string) string {
	t.Helper()
	queue := peers.Queue()
	conn.RoundTrip(queue, "hello")
	return strings.Join(peers.SharedRabbitMQ(t).Consumers(t, vhost, queue), ",")
}

// usersFile has one account, made by the binary itself.
func usersFile(t *testing.T, user, password string) string {
	t.Helper()
	path := peers.WriteFile(t, "users", "")
	if result := peers.Run(t, nil, password+"\n", "user", "add", user, "--file", path, "--cost", "4"); result.ExitCode != 0 {
		t.Fatalf("%+v", result)
	}
	return path
}

func TestRealClientsInEachLayerOrder(t *testing.T) {
	t.Parallel()
	broker := peers.SharedRabbitMQ(t)
	g := peers.StartGateway(t, peers.Settings{
		"LISTEN":          "amqps://127.0.0.1:0,amqp://127.0.0.1:0",
		"UPSTREAM":        "amqp://service:" + peers.Password("service") + "@" + broker.Address,
		"USERS_FILE":      usersFile(t, "carol", "secret"),
		"ALLOW_PLAINTEXT": "true",
		"ALLOW_ANONYMOUS": "true",
	})
	plain := peers.HostPort(t, g.URLs[1])
	byHeader := "amqps://" + peers.HeaderTLSShim(t, plain)
	late := "amqp://" + peers.LateTLSShim(t, plain, &tls.Config{RootCAs: g.CA.Pool(), ServerName: "localhost"})
	for name, dial := range map[string]peers.Dial{
		"TLS SASL AMQP":             {URL: g.URL, User: "carol"},
		"TLS on the plain port":     {URL: "amqps://" + plain, User: "carol"},
		"header 2 TLS SASL AMQP":    {URL: byHeader, User: "carol"},
		"SASL header 2 TLS AMQP":    {URL: late, User: "carol"},
		"SASL AMQP":                 {URL: g.URLs[1], User: "carol"},
		"TLS ANONYMOUS AMQP":        {URL: g.URL, Mechanism: "ANONYMOUS"},
		"TLS AMQP":                  {URL: g.URL},
		"header 2 TLS AMQP":         {URL: byHeader},
		"AMQP with no other layers": {URL: g.URLs[1]},
	} {
		dial.CAFile, dial.Password = g.CAFile, map[string]string{"carol": "secret"}[dial.User]
		t.Run(name, func(t *testing.T) {
			peers.EachClient(t, func(t *testing.T, client peers.Client) {
				if got := brokerUser(t, client.MustConnect(t, dial), "/"); got != "service" {
					t.Errorf("the broker sees %q", got)
				}
			})
		})
	}
}

func TestRealClientsWithEachUpstreamLogin(t *testing.T) {
	t.Parallel()
	broker := peers.SharedRabbitMQ(t)
	users := usersFile(t, "alice", peers.Password("alice"))
	cert, key := peers.CertFiles(t, broker.CA.Client("bob"))
	service := "amqps://service:" + peers.Password("service") + "@" + broker.TLSAddress
	for name, test := range map[string]struct {
		settings peers.Settings
		want     string
	}{
		"passthrough":          {peers.Settings{"UPSTREAM": broker.URL}, "alice"},
		"passthrough over TLS": {peers.Settings{"UPSTREAM": broker.TLSURL, "UPSTREAM_CA": broker.CAFile}, "alice"},
		"checked and passed":   {peers.Settings{"UPSTREAM": broker.URL, "USERS_FILE": users}, "alice"},
		"service over TLS":     {peers.Settings{"UPSTREAM": service, "UPSTREAM_CA": broker.CAFile, "USERS_FILE": users}, "service"},
		"anonymous":            {peers.Settings{"UPSTREAM": broker.URL, "UPSTREAM_LOGIN": "anonymous", "USERS_FILE": users}, "guest"},
		"none":                 {peers.Settings{"UPSTREAM": broker.URL, "UPSTREAM_LOGIN": "none", "USERS_FILE": users}, "guest"},
		"external": {peers.Settings{
			"UPSTREAM": broker.TLSURL, "UPSTREAM_LOGIN": "external", "USERS_FILE": users,
			"UPSTREAM_CA": broker.CAFile, "UPSTREAM_CERT": cert, "UPSTREAM_KEY": key,
		}, "bob"},
	} {
		t.Run(name, func(t *testing.T) {
			g := peers.StartGateway(t, test.settings)
			peers.EachClient(t, func(t *testing.T, client peers.Client) {
				if got := brokerUser(t, client.MustConnect(t, asAlice(g)), "/"); got != test.want {
					t.Errorf("the broker sees %q, want %q", got, test.want)
				}
			})
		})
	}
}

func TestRealClientsPassLargeMessagesInTheirVHost(t *testing.T) {
	t.Parallel()
	broker := peers.SharedRabbitMQ(t)
	var large strings.Builder
	for i := 0; large.Len() < 2<<20; i++ {
		large.WriteString(strconv.Itoa(i))
	}
	for _, scheme := range []string{"amqps", "amqp"} { // the second is spliced
		t.Run(scheme, func(t *testing.T) {
			peers.EachClient(t, func(t *testing.T, client peers.Client) {
				g := peers.StartGateway(t, peers.Settings{"LISTEN": scheme + "://127.0.0.1:0", "UPSTREAM": broker.URL, "ALLOW_PLAINTEXT": "true"})
				dial := asAlice(g)
				dial.Hostname, dial.MaxFrameSize = "vhost:"+peers.OtherVHost, 16<<10
				conn := client.MustConnect(t, dial)
				conn.RoundTrip(peers.Queue(), large.String())
				if got := brokerUser(t, conn, peers.OtherVHost); got != "alice" {
					t.Errorf("in the other vhost the broker sees %q", got)
				}
				conn.Close()

				admitted := g.WaitLog(t, "admitted", "user", "alice", "mechanism", "PLAIN", "route", "default")
				left := g.WaitLog(t, "left", "id", admitted["id"], "address", admitted["address"])
				for _, field := range []string{"bytes_in", "bytes_out"} {
					if n, _ := strconv.Atoi(left[field]); n < large.Len() || n > large.Len()+64<<10 {
						t.Errorf("%s is %s for a message of %d bytes", field, left[field], large.Len())
					}
				}
				if strings.Contains(g.Output(), dial.Password) {
					t.Error("the log holds the password")
				}
			})
		})
	}
}

func TestRealClientsAreRefused(t *testing.T) {
	t.Parallel()
	broker := peers.SharedRabbitMQ(t)
	users := usersFile(t, "alice", "secret")
	// How each client words a SASL outcome. Proton has the same words for all.
	words := func(code int) []string {
		return []string{"code 0x" + strconv.Itoa(code), "authenticate: " + strconv.Itoa(code), "Authentication failed"}
	}
	for name, test := range map[string]struct {
		settings peers.Settings
		password string
		outcome  int
		reason   string
	}{
		"by the broker":       {peers.Settings{"UPSTREAM": broker.URL}, "wrong", 1, "the broker did not accept"},
		"by the users file":   {peers.Settings{"UPSTREAM": broker.URL, "USERS_FILE": users}, "wrong", 1, "password"},
		"bad service account": {peers.Settings{"UPSTREAM": "amqp://service:wrong@" + broker.Address, "USERS_FILE": users}, "secret", 3, "UPSTREAM_LOGIN"},
		"untrusted broker":    {peers.Settings{"UPSTREAM": broker.TLSURL}, "secret", 3, "UPSTREAM_CA"},
		"broker down":         {peers.Settings{"UPSTREAM": "amqp://" + peers.FreeAddress(t)}, "secret", 4, "unreachable"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			peers.EachClient(t, func(t *testing.T, client peers.Client) {
				g := peers.StartGateway(t, test.settings)
				got := client.Refusal(t, g.Dial("alice", test.password))
				if !slices.ContainsFunc(words(test.outcome), func(w string) bool { return strings.Contains(got.Description, w) }) {
					t.Errorf("the client saw %v, want outcome %d", got, test.outcome)
				}
				if reason := g.WaitLog(t, "refused", "user", "alice")["reason"]; !strings.Contains(reason, test.reason) {
					t.Errorf("the logged reason is %q, want %q in it", reason, test.reason)
				}
			})
		})
	}
}

func TestRealClientsWithRheaAsBroker(t *testing.T) {
	t.Parallel()
	g := peers.StartGateway(t, peers.Settings{"UPSTREAM": peers.StartRheaBroker(t).URL})
	peers.EachClient(t, func(t *testing.T, client peers.Client) {
		client.MustConnect(t, asAlice(g)).RoundTrip(peers.Queue(), strings.Repeat("rhea ", 40_000))
	})
}

func TestRealClientsSeeTheBrokerDie(t *testing.T) {
	t.Parallel()
	peers.EachClient(t, func(t *testing.T, client peers.Client) {
		broker := peers.StartRheaBroker(t)
		g := peers.StartGateway(t, peers.Settings{"UPSTREAM": broker.URL})
		conn := client.MustConnect(t, asAlice(g))
		conn.RoundTrip("q", "alive")
		broker.Kill()
		if got := conn.WaitClosed(); got.Scope != "transport" && got.Condition != "amqp:connection:forced" {
			t.Errorf("the client saw %v", got)
		}
		g.WaitLog(t, "left", "by", "broker")
	})
}

func TestRealClientsAreToldOfSIGTERM(t *testing.T) {
	t.Parallel()
	broker := peers.SharedRabbitMQ(t)
	peers.EachClient(t, func(t *testing.T, client peers.Client) {
		g := peers.StartGateway(t, peers.Settings{"UPSTREAM": broker.URL, "DRAIN_GRACE": "100ms"})
		conn, queue := client.MustConnect(t, asAlice(g)), peers.Queue()
		if err := conn.Send(queue, peers.Message{Body: "safe"}); err != nil {
			t.Fatal(err)
		}
		g.Signal(t, syscall.SIGTERM)
		if got := conn.WaitClosed(); got.Condition != "amqp:connection:forced" || got.Description == "" {
			t.Errorf("the client saw %v", got)
		}
		if code := g.WaitExit(t); code != 0 {
			t.Errorf("exit code %d", code)
		}
		if got := broker.Messages(t, "/", queue); got != 1 {
			t.Errorf("the broker holds %d messages, want the one that it accepted", got)
		}
	})
}
