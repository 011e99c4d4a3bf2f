package peers

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
)

// This file has what the reader of a guide has installed.

// Toolchains can build and run programs that use Qpid JMS, go-amqp, Qpid Proton or rhea,
// without the network.
type Toolchains struct {
	Programs map[string]string // to put on the PATH, by name
	Env      map[string]string
	Jars     string // the folder with Qpid JMS and its dependencies
}

// NeedToolchains returns them, or calls Missing.
func NeedToolchains(t testing.TB) Toolchains {
	t.Helper()
	if !hasProton() {
		Missing(t, "python3-qpid-proton")
	}
	goEnv, err := exec.Command("go", "env", "GOCACHE", "GOMODCACHE", "GOROOT").Output()
	if err != nil {
		t.Fatal(err)
	}
	folders := strings.Split(string(goEnv), "\n")
	return Toolchains{
		Programs: map[string]string{
			"go": filepath.Join(folders[2], "bin", "go"), "python3": systemPython, "node": nodeCommand(t, "").Path,
			"java": quickJVM(t, "java", ""), "javac": quickJVM(t, "javac", "-J"), "keytool": quickJVM(t, "keytool", "-J"),
		},
		Env: map[string]string{
			"GOCACHE": folders[0], "GOMODCACHE": folders[1], "GOPROXY": "file://" + folders[1] + "/cache/download", "GOSUMDB": "off",
			"NODE_PATH": driverFile(t, "node_modules"),
		},
		Jars: installed(t, "java-clients"),
	}
}

// quickJVM wraps a program of the JDK, which takes jvmOptions after the prefix.
func quickJVM(t testing.TB, program, prefix string) string {
	t.Helper()
	return wrapper(t, Need(t, program), prefix+strings.Join(jvmOptions, " "+prefix))
}

// Ctl returns a rabbitmqctl that reaches this broker and no other.
func (r *RabbitMQ) Ctl(t testing.TB) string {
	t.Helper()
	port := strconv.Itoa(FreePort(t))
	env := append([]string{
		"HOME=" + r.dir,
		"LANG=C.UTF-8",
		"ERL_EPMD_ADDRESS=127.0.0.1",
		"ERL_EPMD_PORT=" + strconv.Itoa(r.epmdPort),
		"ESCRIPT_EMULATOR=" + filepath.Join(filepath.Dir(r.programs.epmd), "erl"),
		"RABBITMQ_NODENAME=test" + strconv.Itoa(r.distPort) + "@localhost",
		"RABBITMQ_CONF_ENV_FILE=" + r.dir + "/none",
		"RABBITMQ_CTL_DIST_PORT_MIN=" + port,
		"RABBITMQ_CTL_DIST_PORT_MAX=" + port,
		"RABBITMQ_CTL_ERL_ARGS=+S 1:1 +sbwt none -start_epmd false -kernel inet_dist_use_interface {127,0,0,1}",
	}, r.programs.env...)
	return wrapper(t, "env", fmt.Sprintf("'%s' '%s/rabbitmqctl'", strings.Join(env, "' '"), filepath.Dir(r.programs.server)))
}

// wrapper writes a script that runs a program with some arguments before its own.
func wrapper(t testing.TB, program, arguments string) string {
	t.Helper()
	// A child forked meanwhile would hold the file open for writing, and it could not be run.
	forking.Lock()
	defer forking.Unlock()
	path := WriteFile(t, "wrapper", fmt.Sprintf("#!/bin/sh\nexec '%s' %s \"$@\"\n", program, arguments))
	if err := os.Chmod(path, 0o700); err != nil {
		t.Fatal(err)
	}
	return path
}
