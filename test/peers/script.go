package peers

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/amqp-gw/amqp-gw/internal/devca"
)

// Scripts returns the parameters to run the testscript files in dir. A script has amqp-gw
// on its PATH, and two commands of ours:
//
//	exits CODE PROGRAM ARGS...  is exec that wants this exit code
//	certs [CLIENT...]           writes ca.pem, server.pem, server.key, CLIENT.pem and CLIENT.key
func Scripts(t testing.TB, dir string) testscript.Params {
	t.Helper()
	bin := filepath.Dir(Binary(t))
	proxy := NoInternet(t)
	return testscript.Params{
		Dir: dir,
		Setup: func(env *testscript.Env) error {
			env.Setenv("PATH", bin+string(os.PathListSeparator)+env.Getenv("PATH"))
			env.Setenv("GORACE", raceOptions)
			env.Setenv("HTTPS_PROXY", proxy)
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){"exits": scriptExits, "certs": scriptCerts},
	}
}

func scriptExits(ts *testscript.TestScript, negated bool, args []string) {
	if negated || len(args) < 2 {
		ts.Fatalf("usage: exits CODE PROGRAM ARGS...")
	}
	code := 0
	err := ts.Exec(args[1], args[2:]...)
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		code, err = exit.ExitCode(), nil
	}
	ts.Check(err)
	if strconv.Itoa(code) != args[0] || crash.MatchString(ts.ReadFile("stderr")) {
		ts.Fatalf("exit code %d, want %s and no crash", code, args[0])
	}
}

func scriptCerts(ts *testscript.TestScript, _ bool, clients []string) {
	ca, dir := devca.New("test CA"), ts.MkAbs(".")
	_, err := ca.WriteRoot(dir, "ca")
	ts.Check(err)
	_, _, err = ca.Server().Write(dir, "server")
	ts.Check(err)
	for _, name := range clients {
		_, _, err = ca.Client(name).Write(dir, name)
		ts.Check(err)
	}
}
