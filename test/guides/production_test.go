package guides

import (
	"crypto/rand"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/reader"
)

func TestTheProductionGuide(t *testing.T) {
	t.Parallel()
	peers.Need(t, "curl")
	const first, second = "alice's first password", "alice's second password"
	broker := peers.SharedRabbitMQ(t)
	account, nextAccount := "gateway-"+rand.Text(), "gateway-"+rand.Text()
	broker.AddUser(t, account, "/")
	broker.AddUser(t, nextAccount, "/")
	r := reader.Open(t, "docs/guides/production.md", reader.Options{
		Replace: map[string]string{
			"localhost:5672": broker.Address,
			"echo gateway ":  "echo " + account + " ", "BROKER_PASSWORD": peers.Password(account),
			"echo gateway2 ": "echo " + nextAccount + " ", "NEW_PASSWORD": peers.Password(nextAccount),
		},
		Input: map[string]string{"user add": first, "probe": first, "user rotate": second},
		Retry: []string{"readyz"},
	})
	r.Borrow("docs/guides/certificates.md", "openssl req -x509")
	r.Through("readyz")
	gateway := r.Gateway()
	connect := func(password string) *peers.Conn {
		t.Helper()
		conn := peers.GoAMQP.MustConnect(t, r.Dial("cert.pem", "alice", password))
		sendOrder(t, conn)
		return conn
	}
	reload := func(part string) {
		t.Helper()
		before := len(gateway.Logs("reloaded"))
		r.Through(part)
		gateway.WaitUntil(t, "the reload", func() bool { return len(gateway.Logs("reloaded")) > before })
	}
	straggler := connect(first)
	if err := straggler.Send("payroll", peers.Message{Body: "hello"}); err == nil {
		t.Error("the policy let alice send to payroll")
	}
	if status := r.Type("curl -s -o /dev/null -w '%{http_code}' http://127.0.0.1:9671/api/connections"); strings.TrimSpace(status) != "401" {
		t.Errorf("without the token, the admin port answers %s", status)
	}

	reload("user rotate")
	gateway.WaitLog(t, "still connected with an old password", "user", "alice")
	sendOrder(t, straggler)
	moved := connect(second)
	reload("--end")
	wantClosedWith(t, straggler, "amqp:unauthorized-access")
	sendOrder(t, moved)

	reload("password.new")
	broker.Eval(t, `ok = rabbit_auth_backend_internal:change_password(<<"`+account+`">>, <<"changed">>, <<"test">>), []`)
	sendOrder(t, moved)
	connect(second)

	upgrade := slices.Collect(strings.Lines(r.Take("amqp-gw-new")))
	r.Type(fmt.Sprintf("ln -s %q amqp-gw-new", peers.Binary(t)))
	r.Type(upgrade[0])
	cmd := exec.Command("bash", "-c", "exec "+upgrade[1])
	cmd.Dir, cmd.Env = r.Dir, []string{"AMQP_GW_LISTEN=amqps://" + r.Address, "AMQP_GW_ADMIN=" + r.Admin}
	successor := peers.StartCommand(t, cmd)
	successor.WaitLog(t, "ready")
	gateway.Signal(t, syscall.SIGTERM)
	wantClosedWith(t, moved, "amqp:connection:forced")
	connect(second)
	successor.WaitLog(t, "admitted", "user", "alice")
}

func sendOrder(t *testing.T, conn *peers.Conn) {
	t.Helper()
	if err := conn.Send("orders.production", peers.Message{Body: "hello"}); err != nil {
		t.Fatal(err)
	}
}

func wantClosedWith(t *testing.T, conn *peers.Conn, condition string) {
	t.Helper()
	if failure := conn.WaitClosed(); failure == nil || failure.Condition != condition {
		t.Errorf("the connection ended with %v, want %s", failure, condition)
	}
}
