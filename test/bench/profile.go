package main

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// startProfile has perf record the contender, if -profile asks for that, and returns the function that ends the
// recording. Unlike pprof, perf sees into the kernel and the peers, and needs no port in the gateway.
func (t *trial) startProfile() (stop func()) {
	if t.profiles == "" || len(t.pids) == 0 {
		return func() {}
	}
	check(t, os.MkdirAll(t.profiles, 0o750))
	var pids []string
	for _, folder := range family(t, t.pids) {
		pids = append(pids, filepath.Base(folder))
	}
	file := filepath.Join(t.profiles, regexp.MustCompile(`\W+`).ReplaceAllString(t.workload+" "+t.name, "-")+".perf")
	check(t, os.RemoveAll(file))
	perf := peers.Start(t, exec.Command(peers.Need(t, "perf"), "record", "-g", "--no-buildid", "--no-bpf-event",
		"--freq", strconv.Itoa(samplesPerSecond), "--pid", strings.Join(pids, ","), "--output", file))
	perf.WaitUntil(t, "perf to record", func() bool {
		info, err := os.Stat(file)
		return err == nil && info.Size() > 0
	})
	return func() {
		perf.Stop()
		t.Logf("perf report --no-children -i %s", file)
	}
}

const samplesPerSecond = 5000

// keptForProfile returns a copy of a temporary binary that lasts as long as the profiles, since perf reads its symbols only later.
func (t *trial) keptForProfile(binary string) string {
	if t.profiles == "" {
		return binary
	}
	kept, err := filepath.Abs(filepath.Join(t.profiles, "amqp-gw"))
	check(t, err)
	content, err := os.ReadFile(binary)
	check(t, err)
	if earlier, _ := os.ReadFile(kept); !bytes.Equal(earlier, content) {
		check(t, os.MkdirAll(t.profiles, 0o750))
		check(t, os.WriteFile(kept, content, 0o700))
	}
	return kept
}
