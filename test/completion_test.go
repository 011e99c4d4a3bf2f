package test

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// Each script loads the completion as the help says, and prints what it offers for the line in $LINE.
// Bash and zsh complete only on a terminal, so there the test stands in for the line editor.
var completers = map[string]string{
	"fish": `amqp-gw completion fish | source; complete --do-complete "$LINE"`,
	"bash": `source <(amqp-gw completion bash); read -ra COMP_WORDS <<<"$LINE"; [[ $LINE != *' ' ]] || COMP_WORDS+=('')
		COMP_CWORD=$((${#COMP_WORDS[@]} - 1)); read -ra how < <(complete -p amqp-gw); "${how[-2]}" amqp-gw; echo "${COMPREPLY[@]:-policy.yaml}"`,
	"zsh": `autoload -U compinit; compinit -uD; source <(amqp-gw completion zsh); words=("${(@s/ /)LINE}"); CURRENT=$#words
		compadd() { print -l $@ }; compset() { : }; _files() { print policy.yaml }; $_comps[amqp-gw]`,
}

func TestShellsCompleteCommandsAndFlags(t *testing.T) {
	t.Parallel()
	bin, home, folder := t.TempDir(), t.TempDir(), filepath.Dir(peers.WriteFile(t, "policy.yaml", ""))
	if err := os.Symlink(peers.Binary(t), filepath.Join(bin, "amqp-gw")); err != nil {
		t.Skip("this system makes no symbolic links:", err)
	}
	for shell, script := range completers {
		t.Run(shell, func(t *testing.T) {
			t.Parallel()
			for line, want := range map[string]string{
				"amqp-gw co":                         "completion connections",
				"amqp-gw --config serve policy ":     "check explain preview suggest",
				"amqp-gw help policy s":              "suggest",
				"amqp-gw check --json --s":           "--strict",
				"amqp-gw completion ":                "bash fish zsh",
				"amqp-gw serve --config ":            "policy.yaml",
				"amqp-gw policy check --strict poli": "policy.yaml",
			} {
				cmd := exec.Command(peers.Need(t, shell), "-c", script)
				cmd.Dir, cmd.Env = folder, []string{"PATH=" + bin + ":" + os.Getenv("PATH"), "HOME=" + home, "LINE=" + line}
				out, err := cmd.CombinedOutput()
				if got := strings.Join(slices.Sorted(strings.FieldsSeq(string(out))), " "); got != want || err != nil {
					t.Errorf("%q completes to %q, want %q: %v", line, got, want, err)
				}
			}
		})
	}
}
