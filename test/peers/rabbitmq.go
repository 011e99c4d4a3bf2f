package peers

import (
	"crypto/rand"
	"encoding/json"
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
// OtherVHost, except that bob has "/" only. It also has its usual guest.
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
	dir      string
	cookie   string
	distPort int
	epmdPort int
	server   *Process
}

// SharedRabbitMQ returns the broker that all tests of the binary share.
var SharedRabbitMQ = Once(func(t testing.TB) *RabbitMQ { return StartRabbitMQ(t) })

// The script on PATH would switch to the system's user and folders.
const rabbitServer = "/usr/lib/rabbitmq/bin/rabbitmq-server"

// StartRabbitMQ starts a broker for one test, with more lines for rabbitmq.conf. It costs
// about ten seconds of processor time.
func StartRabbitMQ(t testing.TB, config ...string) *RabbitMQ {
	t.Helper()
	Need(t, rabbitServer)
	r := &RabbitMQ{
		Address: FreeAddress(t), TLSAddress: FreeAddress(t), CA: devca.New("broker CA"),
		owner: t, dir: t.TempDir(), cookie: rand.Text(), distPort: FreePort(t), epmdPort: FreePort(t),
	}
	r.URL, r.TLSURL, r.CAFile = "amqp://"+r.Address, "amqps://"+r.TLSAddress, CAFile(t, r.CA)
	certFile, keyFile := CertFiles(t, r.CA.Server())
	config = append([]string{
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
	}, config...)
	for name, content := range map[string]string{
		"rabbitmq.conf":  strings.Join(config, "\n") + "\n",
		"plugins":        "[rabbitmq_amqp1_0, rabbitmq_auth_mechanism_ssl].\n",
		".erlang.cookie": r.cookie,
	} {
		if err := os.WriteFile(filepath.Join(r.dir, name), []byte(content), 0o400); err != nil {
			t.Fatal(err)
		}
	}
	epmd := Start(t, exec.Command(Need(t, "epmd"), "-address", "127.0.0.1", "-port", strconv.Itoa(r.epmdPort)))
	epmd.WaitListening(t, loopback(r.epmdPort))
	r.Start(t)
	r.eval(t, fmt.Sprintf(`rabbit_vhost:add(<<%q>>, <<"test">>), []`, OtherVHost))
	for _, user := range Users {
		if user == "bob" {
			r.AddUser(t, user, "/")
		} else {
			r.AddUser(t, user, "/", OtherVHost)
		}
	}
	return r
}

// Start starts the broker again after Stop, with the same ports and accounts.
func (r *RabbitMQ) Start(t testing.TB) {
	t.Helper()
	cmd := exec.Command(rabbitServer)
	cmd.Dir = r.dir
	cmd.Env = []string{
		"PATH=" + os.Getenv("PATH"),
		"HOME=" + r.dir,
		"LANG=C.UTF-8",
		"ERL_EPMD_ADDRESS=127.0.0.1",
		"ERL_EPMD_PORT=" + strconv.Itoa(r.epmdPort),
		"RABBITMQ_DIST_PORT=" + strconv.Itoa(r.distPort),
		"RABBITMQ_NODENAME=test" + strconv.Itoa(r.distPort) + "@localhost",
		"RABBITMQ_CONF_ENV_FILE=" + r.dir + "/none",
		"RABBITMQ_CONFIG_FILE=" + r.dir + "/rabbitmq.conf",
		"RABBITMQ_ENABLED_PLUGINS_FILE=" + r.dir + "/plugins",
		"RABBITMQ_MNESIA_BASE=" + r.dir + "/db",
		"RABBITMQ_LOG_BASE=" + r.dir + "/log",
		"RABBITMQ_PID_FILE=" + r.dir + "/pid",
		"RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS=+S 1:1 +sbwt none +sbwtdcpu none +sbwtdio none " +
			"-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}",
	}
	r.server = Start(r.owner, cmd)
	r.owner.Cleanup(r.server.Kill) // an orderly stop takes seconds and saves nothing of use
	r.server.WaitLine(t, "Server startup complete")
}

// Stop shuts the broker down in good order.
func (r *RabbitMQ) Stop() { r.server.Stop() }

// Log returns what the broker has logged since it last started.
func (r *RabbitMQ) Log() string { return r.server.Output() }

// AddUser adds an account with Password(user) and all rights in the vhosts.
func (r *RabbitMQ) AddUser(t testing.TB, user string, vhosts ...string) {
	t.Helper()
	r.eval(t, fmt.Sprintf(`ok = rabbit_auth_backend_internal:add_user(<<%q>>, <<%q>>, <<"test">>), []`, user, Password(user)))
	for _, vhost := range vhosts {
		r.eval(t, fmt.Sprintf(`All = <<".*">>, ok = rabbit_auth_backend_internal:set_permissions(<<%q>>, <<%q>>, All, All, All, <<"test">>), []`, user, vhost))
	}
}

const lookupQueue = `case rabbit_amqqueue:lookup(rabbit_misc:r(<<%q>>, queue, <<%q>>)) of {error, not_found} -> []; {ok, Q} -> `

// Messages counts a queue's messages, unacknowledged ones too. A missing queue has none.
func (r *RabbitMQ) Messages(t testing.TB, vhost, queue string) int {
	t.Helper()
	count := 0
	for _, text := range r.eval(t, fmt.Sprintf(lookupQueue+`[integer_to_binary(N) || {_, N} <- rabbit_amqqueue:info(Q, [messages])] end`, vhost, queue)) {
		count, _ = strconv.Atoi(text)
	}
	return count
}

// Consumers returns the broker user behind each receiving link on a queue. It tells whom the
// broker takes one connection for, however many others there are.
func (r *RabbitMQ) Consumers(t testing.TB, vhost, queue string) []string {
	t.Helper()
	return r.eval(t, fmt.Sprintf(lookupQueue+`[U || C <- rabbit_amqqueue:consumers(Q), {_, U} <- rabbit_channel:info(element(1, C), [user])] end`, vhost, queue))
}

// eval runs Erlang expressions that end in a list of binaries inside the broker. It takes
// milliseconds where rabbitmqctl takes seconds.
func (r *RabbitMQ) eval(t testing.TB, expressions string) []string {
	t.Helper()
	cmd := exec.Command(Need(t, "erl_call"), "-address", loopback(r.distPort), "-c", r.cookie,
		"-h", "call"+rand.Text(), "-timeout", strconv.Itoa(int(Patience.Seconds())), "-fetch_stdout", "-no_result_term", "-e")
	cmd.Stdin = strings.NewReader(`io:put_chars(jsx:encode(begin ` + expressions + " end)).\n")
	output, err := cmd.CombinedOutput()
	var result []string
	if err != nil || json.Unmarshal(output, &result) != nil {
		t.Fatalf("in RabbitMQ, %s gave %q, %v", expressions, output, err)
	}
	return result
}
