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

// startDriver talks to one of the programs in drivers/.
func startDriver(t testing.TB, cmd *exec.Cmd) driver {
	t.Helper()
	d := startDialogue(t, cmd)
	return func(c command) (r reply) {
		t.Helper()
		question, err := json.Marshal(c)
		if err != nil {
			t.Fatal(err)
		}
		line := d.ask(t, "the client to "+c.Op, string(question))
		if err := json.Unmarshal([]byte(line), &r); err != nil {
			t.Fatalf("the client answered %.200q: %v", line, err)
		}
		return r
	}
}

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
