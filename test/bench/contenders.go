package main

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// A contender is a row of a workload's table: a proxy with its configuration.
type contender struct {
	name    string
	command func(*trial, site) *exec.Cmd // nil for the gateway

	// reference marks the rows of which the best has the ratio 1.
	reference bool
	// target is the highest ratio wanted, if any. With over set, it is a ratio to that row.
	target float64
	over   string

	gateway  bool
	binary   string // of the gateway; by default it is built from this tree
	settings peers.Settings
	godebug  string
	rules    int  // in its policy
	sacred   bool // checks its logins
	service  bool // it has a users file, and a service account at the broker
	audit    bool // it is in audit mode, and its policy has rate limits that are not reached
	dialect  string

	count     int  // of connections, where the rows differ in that
	cleartext bool // toward the client
}

// A site is where a proxy runs.
type site struct {
	listen, upstream  string
	certFile, keyFile string // empty in the clear
}

func gateway(name string, target float64) contender {
	return contender{name: name, gateway: true, target: target}
}

// withPeers puts the TCP proxies after the gateway's rows.
func withPeers(rows ...contender) []contender {
	return append(rows,
		haproxy("HAProxy", "", ""),
		haproxy("HAProxy, 64 KiB", "tune.bufsize 65536", ""),
		nginx("nginx", ""),
		nginx("nginx, 64 KiB", "proxy_buffer_size 64k;"),
	)
}

// overTLS is the rows of a TLS workload with this target.
func overTLS(target float64) []contender {
	judging := gateway("amqp-gw, policy", 1.10)
	judging.rules, judging.over = 100, "amqp-gw"
	return withPeers(gateway("amqp-gw", target), judging)
}

func inTheClear(target float64) []contender {
	const splice = "option splice-request\n\toption splice-response"
	rows := append(withPeers(gateway("amqp-gw", target)),
		haproxy("HAProxy, splice", "", splice),
		haproxy("HAProxy, splice, 512 KiB pipes", "tune.bufsize 65536\n\ttune.pipesize 524288", splice),
	)
	for i := range rows {
		rows[i].cleartext = true
	}
	return rows
}

const haproxyConfig = `global
	maxconn 9000
	maxpipes 64
	log stdout format raw local0
	ssl-default-bind-ciphersuites TLS_AES_128_GCM_SHA256
	%s
listen amqp
	mode tcp
	log global
	option tcplog
	timeout connect 1m
	timeout client 10m
	timeout server 10m
	%s
	bind %s
	server sink %s
`

func haproxy(name, global, options string) contender {
	return contender{name: name, reference: true, command: func(t *trial, s site) *exec.Cmd {
		if s.certFile != "" {
			s.listen += " ssl crt " + peers.WriteFile(t, "bundle.pem", append(certificate.CertPEM(), certificate.KeyPEM()...))
		}
		config := fmt.Sprintf(haproxyConfig, global, options, s.listen, s.upstream)
		return exec.Command(peers.Need(t, "haproxy"), "-db", "-f", peers.WriteFile(t, "haproxy.cfg", config))
	}}
}

const nginxConfig = `load_module /usr/lib/nginx/modules/ngx_stream_module.so;
daemon off;
pid nginx.pid;
worker_processes auto;
worker_rlimit_nofile 18100;
events { worker_connections 18000; }
stream {
	log_format brief '$remote_addr [$time_local] $status $bytes_sent $bytes_received $session_time';
	access_log access.log brief;
	server {
		%s
		listen %s;
		proxy_pass %s;
	}
}
`

const nginxTLS = `
		ssl_certificate %s;
		ssl_certificate_key %s;
		ssl_protocols TLSv1.3;
		ssl_conf_command Ciphersuites TLS_AES_128_GCM_SHA256;`

func nginx(name, options string) contender {
	return contender{name: name, reference: true, command: func(t *trial, s site) *exec.Cmd {
		options := options
		if s.certFile != "" {
			s.listen += " ssl"
			options += fmt.Sprintf(nginxTLS, s.certFile, s.keyFile)
		}
		config := peers.WriteFile(t, "nginx.conf", fmt.Sprintf(nginxConfig, options, s.listen, s.upstream))
		return exec.Command(peers.Need(t, "nginx"), "-p", filepath.Dir(config), "-e", "stderr", "-c", config)
	}}
}

func (t *trial) gatewayCommand(s site) *exec.Cmd {
	t.admin = peers.FreeAddress(t)
	settings := peers.Settings{"UPSTREAM": "amqp://" + s.upstream, "ADMIN": t.admin}
	if s.certFile == "" {
		settings["LISTEN"], settings["ALLOW_PLAINTEXT"] = "amqp://"+s.listen, "true"
	} else {
		settings["LISTEN"], settings["TLS_CERT"], settings["TLS_KEY"] = "amqps://"+s.listen, s.certFile, s.keyFile
	}
	if t.rules > 0 {
		policy := policyOf(t.rules)
		if t.audit {
			settings["POLICY_MODE"] = "audit"
			policy += "  - {max_message_rate: 100000000/s, max_send_rate: 100GiB/s}\n"
		}
		settings["POLICY_FILE"], settings["UPSTREAM_DIALECT"] = peers.WriteFile(t, "policy.yaml", policy), t.dialect
	}
	if t.service {
		settings["USERS_FILE"], settings["UPSTREAM_USER"], settings["UPSTREAM_PASSWORD"] = usersFile(t), "service", password
	}
	maps.Copy(settings, t.settings)
	cmd := peers.Command(t, settings, "serve")
	cmd.Path, cmd.Env = cmp.Or(t.binary, cmd.Path), append(cmd.Env, "GODEBUG="+t.godebug)
	return cmd
}

// usersFile has the first user's account.
var usersFile = peers.Once(func(t testing.TB) string {
	file := filepath.Join(t.TempDir(), "users")
	if result := peers.Run(t, nil, password, "user", "add", user(0), "--file", file); result.ExitCode != 0 {
		t.Fatal(result.Stderr)
	}
	return file
})

// policyOf returns rules that all match every user, which is the most that a connection can have to heed.
func policyOf(rules int) string {
	var text strings.Builder
	text.WriteString("rules:\n")
	for i := range rules {
		fmt.Fprintf(&text, "  - {send: [\"bench.%[1]d.*\"], receive: [\"bench.%[1]d.*\"], deny_send: [bench.%[1]d.audit]}\n", i)
	}
	return text.String()
}

// start runs the trial's contender before upstream, with its output going to a file.
func (t *trial) start(upstream string) {
	s := site{listen: peers.FreeAddress(t), upstream: upstream}
	if !t.cleartext {
		s.certFile, s.keyFile = peers.CertFiles(t, certificate)
		t.tls = clientTLS()
	}
	command := t.command
	if t.gateway {
		command = (*trial).gatewayCommand
	}
	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	check(t, err)
	t.log = log.Name()
	cmd := command(t, s)
	cmd.Stdout, cmd.Stderr = log, log
	process := peers.Start(t, cmd)
	t.Cleanup(func() {
		process.Kill()
		log.Close()
		if text, _ := os.ReadFile(log.Name()); t.Failed() {
			t.Logf("the log of %s ends:\n%s", t.name, text[max(0, len(text)-2000):])
		}
	})
	process.WaitListening(t, s.listen)
	if t.gateway {
		process.WaitListening(t, t.admin)
	}
	t.address, t.pids = s.listen, append(t.pids, process.PID())
}
