package reader

import (
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// terminal is one of the reader's windows. Each command gets a new shell, so its variables and
// folder are kept in a file in between.
type terminal struct {
	dir, stateFile string
	env            []string

	serves string // the command that occupies it, such as "amqp-gw serve"
	server *peers.Process
}

const (
	restoreState = `_state=$1 _own=" $(compgen -v | tr '\n' ' ') _own _name PIPESTATUS FUNCNAME "
shift
source "$_state"
set -o pipefail
`
	saveStateAtExit = `trap '{
	export -p
	for _name in $(compgen -v); do [[ $_own == *" $_name "* ]] || declare -p "$_name"; done
	printf "cd %q\n" "$PWD"
} >"$_state"' EXIT
`
	// Like Ctrl-C, a signal must reach every program of a pipeline. The shell leads its own process group.
	stopAllOnSignal = `trap 'trap "" TERM; kill 0; wait' TERM
`
)

var (
	serverCommand   = regexp.MustCompile(`(?m)^(?:[^#\n]*\s)?(amqp-gw (?:sacred )?serve)\b`)
	trailingComment = regexp.MustCompile(`\s+(#.*\s*)?$`)
)

// serverIn returns the command in text that runs until it is stopped, or "".
func serverIn(text string) string {
	if match := serverCommand.FindStringSubmatch(text); match != nil {
		return match[1]
	}
	return ""
}

func (w *terminal) start(t testing.TB, script, input string) *peers.Process {
	t.Helper()
	cmd := exec.Command("bash", "-c", restoreState+script, "bash", w.stateFile)
	cmd.Dir, cmd.Env, cmd.Stdin = w.dir, w.env, strings.NewReader(input)
	return peers.StartCommand(t, cmd)
}

func (w *terminal) run(t testing.TB, text, input string) (output string, exitCode int) {
	t.Helper()
	p := w.start(t, saveStateAtExit+text, input)
	exitCode = p.WaitExit(t)
	return p.Output(), exitCode
}

func (w *terminal) serve(t testing.TB, text string) {
	t.Helper()
	w.serves = serverIn(text)
	w.server = w.start(t, stopAllOnSignal+trailingComment.ReplaceAllString(text, "")+" &\nwait", "")
	ready := "ready"
	if w.serves == "amqp-gw sacred serve" {
		ready = "serving SACRED"
	}
	w.server.WaitLog(t, ready)
}

func (w *terminal) interrupt() {
	if w.server != nil {
		w.server.Stop()
	}
	w.serves, w.server = "", nil
}
