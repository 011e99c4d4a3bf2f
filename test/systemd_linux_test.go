package test

import (
	"errors"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

// notifySocket plays systemd. It returns the variable that leads to it, and a check of the next state that it hears.
func notifySocket(t *testing.T) (variable string, expect func(want string)) {
	t.Helper()
	// An abstract name needs no folder, whose path could be too long for a socket.
	name := "@amqp-gw-test-" + peers.Queue()
	socket, err := net.ListenPacket("unixgram", name)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { socket.Close() })
	return "NOTIFY_SOCKET=" + name, func(want string) {
		t.Helper()
		_ = socket.SetDeadline(time.Now().Add(peers.Patience))
		state := make([]byte, 100)
		if n, _, err := socket.ReadFrom(state); string(state[:n]) != want {
			t.Fatalf("systemd heard %q, want %s: %v", state[:n], want, err)
		}
	}
}

func TestSystemdHearsOfReadinessAndOfTheDrain(t *testing.T) {
	t.Parallel()
	variable, expect := notifySocket(t)
	address := peers.FreeAddress(t)
	serve := func(upstream string) *peers.Process {
		cmd := peers.Command(t, peers.Settings{"LISTEN": "amqp://" + address, "ALLOW_PLAINTEXT": "true", "ADMIN": "off", "UPSTREAM": upstream}, "serve")
		cmd.Env = append(cmd.Env, variable)
		return peers.StartCommand(t, cmd)
	}
	if code := serve("no URL").WaitExit(t); code != 1 { // Had it said anything, that would come first below.
		t.Errorf("bad settings exit with %d", code)
	}
	g := serve(wire.StartBroker(t).URL)
	expect("READY=1")
	conn, err := net.Dial("tcp", address)
	if err != nil {
		t.Fatal("it is ready and does not listen:", err)
	}
	defer conn.Close() // It keeps the drain going.
	g.Signal(t, syscall.SIGTERM)
	expect("STOPPING=1")
}

func TestSystemdHearsOfASacredServer(t *testing.T) {
	t.Parallel()
	variable, expect := notifySocket(t)
	cert, key := peers.CertFiles(t, devca.New("CA").Server())
	address := peers.FreeAddress(t)
	serve := func(store string) *peers.Process {
		cmd := peers.Command(t, peers.Settings{"SACRED_LISTEN": address, "SACRED_STORE": store, "TLS_CERT": cert, "TLS_KEY": key, "ADMIN": "off"}, "sacred", "serve")
		cmd.Env = append(cmd.Env, variable)
		return peers.StartCommand(t, cmd)
	}
	if code := serve(peers.WriteFile(t, "sacred.db", "This is no store.")).WaitExit(t); code != 1 { // Had it said anything, that would come first below.
		t.Errorf("a bad store exits with %d", code)
	}
	server := serve(filepath.Join(t.TempDir(), "sacred.db"))
	expect("READY=1")
	conn, err := net.Dial("tcp", address)
	if err != nil {
		t.Fatal("it is ready and does not listen:", err)
	}
	conn.Close()
	server.Signal(t, syscall.SIGTERM)
	expect("STOPPING=1")
}

func TestSystemdAcceptsTheUnit(t *testing.T) {
	t.Parallel()
	unit := readExample(t, peers.Root(t), "deploy", "systemd", "amqp-gw.service")
	if !strings.Contains(unit, "\nType=notify\n") || !strings.Contains(unit, "\nExecStartPre=/usr/local/bin/amqp-gw check\n") {
		t.Error("the unit must check the settings, and wait until the gateway is ready")
	}
	verify := func(text string) string {
		path := peers.WriteFile(t, "amqp-gw.service", strings.ReplaceAll(text, "/usr/local/bin/amqp-gw", peers.Binary(t)))
		out, err := exec.Command(peers.Need(t, "systemd-analyze"), "verify", "--recursive-errors=no", path).CombinedOutput()
		if err != nil {
			return string(out) + err.Error()
		}
		return string(out)
	}
	if findings := verify(unit); findings != "" {
		t.Error(findings)
	}
	if verify(strings.Replace(unit, "Type=notify", "Type=notified", 1)) == "" {
		t.Error("a wrong unit passes too")
	}
}

func TestTheServiceCanReadWhatRootMakes(t *testing.T) {
	t.Parallel()
	if os.Geteuid() != 0 {
		t.Skip("only root can give files away")
	}
	const service = 61234
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	// The folder and the settings are installed as docs/install.md says, where any account can reach them.
	folder, err := os.MkdirTemp("", "amqp-gw-etc-")
	must(err)
	defer os.RemoveAll(folder)
	settings, users, binary := filepath.Join(folder, "amqp-gw.yaml"), filepath.Join(folder, "users"), filepath.Join(folder, "amqp-gw")
	must(os.WriteFile(settings, []byte("{listen: 'amqp://127.0.0.1:1', allow_plaintext: true, upstream: 'amqp://a:b@broker', users_file: users}"), 0o640))
	must(exec.Command("cp", peers.Binary(t), binary).Run())
	for path, mode := range map[string]os.FileMode{folder: 0o750, settings: 0o640, binary: 0o755} {
		must(errors.Join(os.Chown(path, 0, service), os.Chmod(path, mode)))
	}
	serviceCanStart := func() bool {
		cmd := exec.Command(binary, "check", "--config", settings)
		cmd.Dir, cmd.Env = folder, []string{}
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: service, Gid: service}}
		return cmd.Run() == nil
	}
	for _, user := range []string{"alice", "bob"} {
		peers.Run(t, nil, "secret", "user", "add", user, "--cost", "4", "--config", settings)
		if got := peers.Run(t, nil, "", "check", "--config", settings); !serviceCanStart() || strings.Contains(got.Stderr, "only root") {
			t.Errorf("after adding %s: %+v", user, got)
		}
	}
	must(os.Chmod(users, 0o600))
	if got := peers.Run(t, nil, "", "check", "--config", settings); serviceCanStart() || !strings.Contains(got.Stderr, users+": only root") {
		t.Errorf("root's check of a file that the service cannot read: %+v", got)
	}
}
