package peers

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"sync"
	"testing"
)

// Debian's Proton is installed for the system's Python only.
const systemPython = "/usr/bin/python3"

var hasProton = sync.OnceValue(func() bool { return exec.Command(systemPython, "-c", "import proton").Run() == nil })

func driverFile(t testing.TB, name string) string {
	return filepath.Join(Root(t), "test", "peers", "drivers", name)
}

func startProton(t testing.TB) driver {
	t.Helper()
	if !hasProton() {
		Missing(t, "python3-qpid-proton")
	}
	return startDriver(t, exec.Command(systemPython, driverFile(t, "proton_client.py")))
}

func startRhea(t testing.TB) driver {
	t.Helper()
	return startDriver(t, nodeCommand(t, "rhea_client.js"))
}

func nodeCommand(t testing.TB, script string, args ...string) *exec.Cmd {
	t.Helper()
	if _, err := os.Stat(driverFile(t, "node_modules/rhea")); err != nil {
		Missing(t, "rhea (npm ci in test/peers/drivers)")
	}
	return exec.Command(Need(t, "node"), append([]string{driverFile(t, script)}, args...)...)
}

// startDriver talks to a program that makes one connection.
func startDriver(t testing.TB, cmd *exec.Cmd) driver {
	t.Helper()
	d := startDialogue(t, cmd)
	return jsonDriver(t, func(op, question string) string { return d.ask(t, "the client to "+op, question) })
}

// jsonDriver sends each command as a line of JSON, and reads the reply from one.
func jsonDriver(t testing.TB, ask func(op, question string) string) driver {
	return func(c command) (r reply) {
		t.Helper()
		question, err := json.Marshal(c)
		if err != nil {
			t.Fatal(err)
		}
		answer := ask(c.Op, string(question))
		if err := json.Unmarshal([]byte(answer), &r); err != nil {
			t.Fatalf("the client answered %.200q: %v", answer, err)
		}
		return r
	}
}

// plainOnly refuses a Dial that asks for more than the driver would do.
func plainOnly(drive driver) driver {
	return func(c command) reply {
		d := c.Dial
		plain := Dial{
			URL: d.URL, CAFile: d.CAFile, ServerName: "localhost", Mechanism: "PLAIN",
			User: d.User, Password: d.Password, Hostname: d.Hostname, ContainerID: d.ContainerID,
		}
		if c.Op == "connect" && d != plain {
			return reply{Fault: "its driver takes no such Dial"}
		}
		return drive(c)
	}
}

func startRabbitPython(t testing.TB) driver {
	t.Helper()
	python := filepath.Join(installed(t, "rabbitmq-python"), "bin", "python")
	return plainOnly(startDriver(t, exec.Command(python, driverFile(t, "rabbitmq_client.py"))))
}

func startRabbitGo(t testing.TB) driver {
	t.Helper()
	return plainOnly(startDriver(t, exec.Command(rabbitGoDriver(t))))
}

// The driver is a module of its own, which keeps the client out of the product's go.mod.
var rabbitGoDriver = Once(func(t testing.TB) string {
	installed(t, "rabbitmq-go")
	path := filepath.Join(t.TempDir(), "rabbitgo")
	Build(t, exec.Command("go", "build", "-C", filepath.Join(Root(t), "test", "peers", "rabbitgo"), "-buildvcs=false", "-o", path))
	return path
})

// RheaBroker is rhea as a broker with in-memory queues. It prints "open HOSTNAME" for each connection.
type RheaBroker struct {
	*Process
	Address string // host:port
	URL     string
}

// StartRheaBroker starts a broker that takes PLAIN for Users, ANONYMOUS, and no SASL at all.
func StartRheaBroker(t testing.TB) *RheaBroker {
	t.Helper()
	port := FreePort(t)
	args := []string{strconv.Itoa(port)}
	for _, user := range Users {
		args = append(args, user+":"+Password(user))
	}
	process := Start(t, nodeCommand(t, "rhea_broker.js", args...))
	process.WaitLine(t, "listening")
	return &RheaBroker{process, loopback(port), "amqp://" + loopback(port)}
}
