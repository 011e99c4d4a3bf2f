package peers

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/devca"
)

// Users are the accounts that each broker has. RabbitMQ lets them use the vhosts "/" and
// OtherVHost, except that bob has "/" only, and tags service as an impersonator. It also has
// its usual guest.
var Users = []string{"alice", "bob", "service"}

// OtherVHost is RabbitMQ's second vhost.
const OtherVHost = "other"

// Password returns a broker account's password.
func Password(user string) string { return user + "-broker-secret" }

// Queue returns a queue name that no other test uses.
func Queue() string { return "q-" + rand.Text() }

// RabbitMQ is a private broker. Both listeners offer PLAIN and ANONYMOUS (as guest). The TLS
// one also offers EXTERNAL, as the user in the common name of a certificate from CA.
type RabbitMQ struct {
	Address, TLSAddress string // host:port
	URL, TLSURL         string
	CA                  *devca.CA
	CAFile              string

	owner    testing.TB
	programs rabbitPrograms
	dir      string
	cookie   string
	distPort int
	epmdPort int
	server   *Process
}

// SharedRabbitMQ returns the RabbitMQ3 that all tests of the binary share.
func SharedRabbitMQ(t testing.TB) *RabbitMQ {
	t.Helper()
	return RabbitMQ3.Shared(t).RabbitMQ
}

// StartRabbitMQ starts a RabbitMQ3 for one test, with more lines for rabbitmq.conf.
func StartRabbitMQ(t testing.TB, config ...string) *RabbitMQ {
	t.Helper()
	return RabbitMQ3.Start(t, BrokerConfig{Lines: config}).RabbitMQ
}

// OlderAddresses is the line of configuration with which RabbitMQNewest reads the address forms of
// RabbitMQ 3, as RabbitMQ4 does by default.
const OlderAddresses = "deprecated_features.permit.amqp_address_v1 = true"

// rabbitPrograms are the files of one installation.
type rabbitPrograms struct {
	server, epmd, erlCall string
	env                   []string
}

// findRabbitMQ looks in a folder of test/install-peers, or without one in the system.
func findRabbitMQ(t testing.TB, folder string) rabbitPrograms {
	t.Helper()
	if folder == "" {
		// The rabbitmq-server on PATH would switch to the system's user and folders.
		server := Need(t, "/usr/lib/rabbitmq/bin/rabbitmq-server")
		return rabbitPrograms{server, Need(t, "epmd"), Need(t, "erl_call"), []string{"PATH=" + os.Getenv("PATH")}}
	}
	dir := installed(t, folder)
	return rabbitPrograms{dir + "/server/sbin/rabbitmq-server", dir + "/bin/epmd", dir + "/bin/erl_call", []string{
		"PATH=" + dir + "/bin:" + os.Getenv("PATH"),
		"RABBITMQ_PLUGINS_DIR=" + dir + "/server/plugins",
	}}
}

func rabbitProduct(name, folder string) *Product {
	return newProduct(name, FamilyRabbitMQ, "rabbitmq", func(t testing.TB, config BrokerConfig) *Broker {
		t.Helper()
		if folder != "" {
			// RabbitMQ 3 offers it without being told.
			config.Lines = append([]string{"auth_mechanisms.3 = ANONYMOUS"}, config.Lines...)
		}
		r := startRabbitMQ(t, findRabbitMQ(t, folder), config)
		version := r.Eval(t, `[list_to_binary(rabbit_misc:version())]`)
		return &Broker{Nodes: r, Version: version[0], Address: r.Address, RabbitMQ: r}
	})
}

func startRabbitMQ(t testing.TB, programs rabbitPrograms, config BrokerConfig) *RabbitMQ {
	t.Helper()
	r := &RabbitMQ{
		Address: FreeAddress(t), TLSAddress: FreeAddress(t), CA: devca.New("broker CA"),
		owner: t, programs: programs, dir: t.TempDir(), cookie: rand.Text(), distPort: FreePort(t), epmdPort: FreePort(t),
	}
	r.URL, r.TLSURL, r.CAFile = "amqp://"+r.Address, "amqps://"+r.TLSAddress, CAFile(t, r.CA)
	certFile, keyFile := CertFiles(t, r.CA.Server())
	lines := append([]string{
		"listeners.tcp.1 = " + r.Address,
		"listeners.ssl.1 = " + r.TLSAddress,
		"ssl_options.cacertfile = " + r.CAFile,
		"ssl_options.certfile = " + certFile,
		"ssl_options.keyfile = " + keyFile,
		"ssl_options.verify = verify_peer",
		"ssl_options.fail_if_no_peer_cert = false",
		"ssl_cert_login_from = common_name",
		"auth_mechanisms.1 = PLAIN",
		"auth_mechanisms.2 = EXTERNAL",
		"log.console = true",
		"log.file = false",
	}, config.Lines...)
	plugins := append([]string{"rabbitmq_amqp1_0", "rabbitmq_auth_mechanism_ssl"}, config.Plugins...)
	for name, content := range map[string]string{
		"rabbitmq.conf":   strings.Join(lines, "\n") + "\n",
		"plugins":         "[" + strings.Join(plugins, ", ") + "].\n",
		"advanced.config": cmp.Or(config.Advanced, "[].") + "\n",
		".erlang.cookie":  r.cookie,
	} {
		if err := os.WriteFile(filepath.Join(r.dir, name), []byte(content), 0o400); err != nil {
			t.Fatal(err)
		}
	}
	epmd := Start(t, exec.Command(programs.epmd, "-address", "127.0.0.1", "-port", strconv.Itoa(r.epmdPort)))
	epmd.WaitListening(t, loopback(r.epmdPort))
	r.Start(t)
	r.Eval(t, fmt.Sprintf(`rabbit_vhost:add(<<%q>>, <<"test">>), []`, OtherVHost))
	for _, user := range Users {
		if user == "bob" {
			r.AddUser(t, user, "/")
		} else {
			r.AddUser(t, user, "/", OtherVHost)
		}
	}
	r.Eval(t, `ok = rabbit_auth_backend_internal:set_tags(<<"service">>, [impersonator], <<"test">>), []`)
	return r
}

// Start starts the broker again after Stop, with the same ports and accounts.
func (r *RabbitMQ) Start(t testing.TB) {
	t.Helper()
	cmd := exec.Command(r.programs.server)
	cmd.Dir = r.dir
	cmd.Env = append([]string{
		"HOME=" + r.dir,
		"LANG=C.UTF-8",
		"ERL_EPMD_ADDRESS=127.0.0.1",
		"ERL_EPMD_PORT=" + strconv.Itoa(r.epmdPort),
		"RABBITMQ_DIST_PORT=" + strconv.Itoa(r.distPort),
		"RABBITMQ_NODENAME=test" + strconv.Itoa(r.distPort) + "@localhost",
		"RABBITMQ_CONF_ENV_FILE=" + r.dir + "/none",
		"RABBITMQ_CONFIG_FILE=" + r.dir + "/rabbitmq.conf",
		"RABBITMQ_ADVANCED_CONFIG_FILE=" + r.dir + "/advanced.config",
		"RABBITMQ_ENABLED_PLUGINS_FILE=" + r.dir + "/plugins",
		"RABBITMQ_MNESIA_BASE=" + r.dir + "/db",
		"RABBITMQ_LOG_BASE=" + r.dir + "/log",
		"RABBITMQ_PID_FILE=" + r.dir + "/pid",
		"RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS=+S 1:1 +sbwt none +sbwtdcpu none +sbwtdio none " +
			"-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}",
	}, r.programs.env...)
	r.server = Start(r.owner, cmd)
	r.owner.Cleanup(r.server.Kill) // an orderly stop takes seconds and saves nothing of use
	r.server.WaitLine(t, "Server startup complete")
}

// Stop shuts the broker down in good order.
func (r *RabbitMQ) Stop() { r.server.Stop() }

// Log returns what the broker has logged since it last started.
func (r *RabbitMQ) Log() string { return r.server.Output() }
