package brokers

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// firstVerdict returns the reason for which a new gateway finds its broker down, or "" once it is ready.
func firstVerdict(t *testing.T, broker *peers.Broker, settings peers.Settings) (reason string) {
	t.Helper()
	g := peers.StartGateway(t, settings.With(peers.Settings{
		"UPSTREAM": broker.URL, "ALLOW_ANONYMOUS": "true", "ADMIN": "127.0.0.1:0", "UPSTREAM_CONNECT_TIMEOUT": "1m", "UPSTREAM_HEALTH_INTERVAL": "1h",
	}))
	g.WaitUntil(t, "the first check", func() bool {
		response, err := http.Get("http://" + g.Admin + "/readyz")
		if err != nil {
			t.Fatal(err)
		}
		defer response.Body.Close()
		_, _ = io.Copy(io.Discard, response.Body)
		if response.StatusCode == http.StatusOK {
			return true
		}
		for _, entry := range g.Logs("upstream is down") {
			reason = entry["reason"]
		}
		return reason != ""
	})
	return reason
}

func TestAHealthCheckFindsWhatWouldStopAClient(t *testing.T) {
	t.Parallel()
	account := func(user, password string) peers.Settings {
		return peers.Settings{"UPSTREAM_USER": user, "UPSTREAM_PASSWORD": password}
	}
	service := account("service", peers.Password("service"))
	peers.EachBroker(t, func(t *testing.T, broker *peers.Broker) {
		expect := func(name string, settings peers.Settings, want string) {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				if got := firstVerdict(t, broker, settings); (got == "") != (want == "") || !strings.Contains(got, want) {
					t.Errorf("got %q, want %q", got, want)
				}
			})
		}
		expect("the right password", service, "")
		expect("a wrong password", account("service", "wrong"), "in UPSTREAM_USER and UPSTREAM_PASSWORD")
		if broker.Is(peers.Artemis) { // It says ok to ANONYMOUS, and refuses the open.
			expect("no anonymous user", peers.Settings{"UPSTREAM_LOGIN": "anonymous"}, "amqp:unauthorized-access")
		}
		if broker.Is(peers.RabbitMQNewest) {
			broker.RabbitMQ.AddUser(t, "tenant", peers.OtherVHost)
			expect("an account without the default vhost", account("tenant", peers.Password("tenant")), "")
			expect("a missing vhost", service.With(peers.Settings{"UPSTREAM_VHOST": "vhost:missing"}), "UPSTREAM_VHOST does not exist")
		}
	})
}
