//go:build unix

package compat

import (
	"encoding/json"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// change replaces old with new in what an observer reads. Lost is the fact that this takes away, if any.
type change struct{ old, new, lost string }

func wantLosses(t *testing.T, original string, observe func(f facts, text string), changes ...change) {
	t.Helper()
	released := facts{}
	observe(released, original)
	for _, c := range changes {
		if !strings.Contains(original, c.old) {
			t.Fatalf("%q is not in the original", c.old)
		}
		today := facts{}
		observe(today, strings.Replace(original, c.old, c.new, 1))
		lost := today.lost(released.sorted())
		if (c.lost == "" && len(lost) > 0) || (c.lost != "" && !slices.Contains(lost, c.lost)) {
			t.Errorf("%q for %q loses %q, want %q", c.new, c.old, lost, c.lost)
		}
	}
}

func TestABrokenCommandLineIsSeen(t *testing.T) {
	const help = `Usage: gw put --user=NAME <name> [<file> ...] [flags]

Flags:
  -u, --user=NAME     The account ($AMQP_GW_USER).
      --[no-]scram    Goes with
                      --user alone.
      --ttl=TIME
`
	wantLosses(t, help, func(f facts, text string) { f.addHelp("put", text) },
		change{"      --ttl=TIME\n", "", "put --ttl="},
		change{"--ttl=TIME", "--ttl", "put --ttl="},
		change{"-u, ", "    ", "put -u is --user"},
		change{"[no-]", "", "put --no-scram"},
		change{"($AMQP_GW_USER)", "", "put reads $AMQP_GW_USER"},
		change{"<name>", "--ttl=TIME <name>", "put requires the flags [--user]"},
		change{"[<file> ...]", "<file> ...", "put takes arguments: 1"},
		change{" ...]", "]", "put takes arguments: more"},
		change{"<name>", "<selector>", ""},
		change{"--user alone.", "nothing.\n      --new", ""},
	)
	const group = "Usage: gw user <command>\n\nCommands:\n  user add     Add one\n               more.\n  user list    List.\n\nRun gw.\n"
	if got := (facts{}).addHelp("user", group); !slices.Equal(got, []string{"user add", "user list"}) {
		t.Errorf("the subcommands are %q", got)
	}
}

func TestAnUnknownSettingIsSeen(t *testing.T) {
	const report = `warning: AMQP_GW_A is not a setting and is ignored; the nearest is AMQP_GW_D
gw.yaml:1: unknown key "b"; the nearest is d
gw.yaml:2: c holds for the whole gateway; move it to the top level
gw.yaml:3: d: "?" is not a duration`
	if got := knownSettings([]string{"A", "B", "C", "D"}, report); !slices.Equal(got, []string{"D"}) {
		t.Errorf("the known settings are %q", got)
	}
}

func TestALostMetricIsSeen(t *testing.T) {
	const page = "# TYPE amqp_gw_a counter\namqp_gw_a{kind=\"tls\",route=\"x\"} 1\n# TYPE amqp_gw_b gauge\namqp_gw_b 0\n"
	wantLosses(t, page, facts.addMetrics,
		change{"# TYPE amqp_gw_b gauge\namqp_gw_b 0\n", "", "metric amqp_gw_b is a gauge"},
		change{"counter", "gauge", "metric amqp_gw_a is a counter"},
		change{"route=", "tenant=", "metric amqp_gw_a has route"},
		change{"tls", "ssl", `metric amqp_gw_a has kind="tls"`},
		change{`"x"} 1`, `"y",zone="z"} 2`, ""},
	)
}

func TestALostLogFieldIsSeen(t *testing.T) {
	const log = `{"msg":"admitted","id":1}` + "\n" + `{"msg":"left","id":1}` + "\n" + `{"msg":"by chance"}` + "\n"
	wantLosses(t, log, func(f facts, text string) { f.addLog(text, "admitted", "left") },
		change{`,"id":1`, "", `log "admitted" has id`},
		change{"left", "gone", `log "left" has msg`},
		change{`"id":1`, `"id":2,"more":3`, ""},
		change{"by chance", "by another", ""},
	)
}

func TestChangedJSONIsSeen(t *testing.T) {
	wantLosses(t, `[{"name": "a", "groups": ["ops"], "note": 1}]`, func(f facts, text string) { f.addJSON("", json.RawMessage(text), "note") },
		change{`"a"`, `"b"`, `[0].name = "a"`},
		change{`"name"`, `"user"`, `[0].name = "a"`},
		change{`"ops"`, `"ops", "root"`, "[0].groups has length 1"},
		change{`"note": 1`, `"new": 2`, ""},
	)
}

func TestTheSourceShowsRoutesAndRareLogs(t *testing.T) {
	dir := t.TempDir()
	writeFile(t, filepath.Join(dir, "p.go"), `package p
		func f() {
			mux.Handle("GET /a/{id}", nil)
			log.Error("rare", with(zap.String("reason", ""))...)
			log.Log(level, "seen", zap.Error(err))
		}`)
	s := scanSource(t, dir)
	got := slices.Concat(s.routes.sorted(), s.logs["rare"].sorted(), s.logs["seen"].sorted(), unobservedLogs(s, facts{logFact("seen", "msg"): true}))
	if want := []string{"GET /a/{id}", "reason", "error", "rare"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestAnIncompatibleAPIIsSeen(t *testing.T) {
	t.Parallel()
	tool, dir := apidiff(t), t.TempDir()
	source, export := filepath.Join(dir, "p.go"), filepath.Join(dir, "p.export")
	writeFile(t, filepath.Join(dir, "go.mod"), "module example.com/p\n")
	writeFile(t, source, "package p\nfunc Kept() {}\nfunc Removed() {}\nfunc Changed(int) {}\n")
	output(t, dir, tool, "-w", export, ".")
	writeFile(t, source, "package p\nfunc Kept() {}\nfunc Added() {}\nfunc Changed(string) {}\n")
	changes := incompatibleChanges(t, tool, export, dir)
	for name, want := range map[string]bool{"Removed": true, "Changed": true, "Kept": false, "Added": false} {
		if strings.Contains(changes, name) != want {
			t.Errorf("%s should be reported: %v; the report is:\n%s", name, want, changes)
		}
	}
}
