package main

import (
	"os"
	"os/exec"
	"path/filepath"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// A contender is a program, with its configuration, through which a workload runs.
type contender struct {
	name string
	// command is nil for the gateway, and where clients go straight to the broker.
	command func(*trial, site) *exec.Cmd
	// reference marks those of which the best has the ratio 1. Every other has a row in the table of results.
	reference bool

	// The rest is for the gateway.
	gateway bool
	note    string // follows the workload's title in its row
	binary  string // by default it is built from this tree
	rules   int    // in its policy
	dialect string
	service bool // it has a users file, and a service account at the broker
	audit   bool // it is in audit mode, and its policy has rate limits that are not reached
	sacred  bool // a SACRED server checks its logins
}

// A site is where a proxy runs.
type site struct {
	listen, upstream  string
	certFile, keyFile string // empty in the clear
	upstreamCA        string // a file; empty where the broker has no TLS
}

// start runs the trial's contender before upstream, with its output going to a file.
func (t *trial) start(upstream string) {
	s := site{listen: peers.FreeAddress(t), upstream: upstream}
	if !t.cleartext {
		s.certFile, s.keyFile = peers.CertFiles(t, t.certificate())
	}
	if t.upstreamTLS {
		s.upstreamCA = peers.CAFile(t, authority)
	}
	command := t.command
	if t.gateway {
		command = (*trial).gatewayCommand
	}
	t.log = filepath.Join(t.TempDir(), "log")
	log, err := os.Create(t.log)
	check(t, err)
	cmd := command(t, s)
	cmd.Stdout, cmd.Stderr = log, log
	process := peers.Start(t, cmd)
	t.Cleanup(func() {
		process.Kill()
		log.Close()
		if text, _ := os.ReadFile(t.log); t.Failed() {
			t.Logf("the log of %s ends:\n%s", t.name, text[max(0, len(text)-2000):])
		}
	})
	process.WaitListening(t, s.listen)
	t.address, t.pids = s.listen, append(t.pids, process.PID())
}
