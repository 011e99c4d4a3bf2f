//go:build release && linux

package packaging

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"syscall"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

const imageUser = 65532

var stamped = peers.Once(func(t testing.TB) image { return buildImage(t, "stamped", "--build-arg", "VERSION="+version) })

func TestImageKnowsItsVersion(t *testing.T) {
	t.Parallel()
	c := stamped(t).create(t)
	contains(t, output(t, c.entry("version")), "amqp-gw "+version+" ")
	checkNotices(t, read(t, c.root, "usr/share/doc/amqp-gw/THIRD-PARTY-NOTICES.txt"), filepath.Join(c.root, "amqp-gw"))

	got := output(t, buildImage(t, "unstamped").create(t).entry("version"))
	if !regexp.MustCompile(`amqp-gw devel-src-[0-9a-f]{12} `).MatchString(got) {
		t.Errorf("without a VERSION: %s", got)
	}
}

func variables(settings ...string) (options []string) {
	for _, setting := range settings {
		options = append(options, "--env", "AMQP_GW_"+setting)
	}
	return options
}

func TestImagePassesAMessageAndIsHealthy(t *testing.T) {
	t.Parallel()
	upstream := peers.RabbitMQ3.Shared(t).URL
	// Paths are relative to /, as they have always been.
	env := []string{"LISTEN=amqps://127.0.0.1:0", "TLS_CERT=tls.crt", "TLS_KEY=tls.key", "UPSTREAM=" + upstream}
	yaml := "{listen: 'amqps://127.0.0.1:0', tls_cert: tls.crt, tls_key: tls.key, upstream: '" + upstream + "', "
	for name, c := range map[string]struct {
		options, args []string
		file          string
	}{
		"variables":           {options: variables(append(slices.Clone(env), "ADMIN=127.0.0.1:0")...)},
		"YAML with a token":   {options: variables("CONFIG=file"), file: yaml + "admin: '127.0.0.1:0', admin_token: 0123456789abcdefg}"},
		"flag, no admin port": {args: []string{"serve", "--config", "file"}, file: yaml + "admin: 'off'}"},
		"file of variables":   {options: variables(env...), args: []string{"serve", "--env-file", "file"}, file: "AMQP_GW_ADMIN=off\n"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			container := stamped(t).create(t, c.options...)
			caFile := writeCertificate(t, container.root)
			write(t, filepath.Join(container.root, "file"), c.file, 0o644)
			gateway := container.start(`"ready"`, c.args...)
			gateway.waitHealthy()
			passMessage(t, gateway.Process, caFile)
			contains(t, read(t, fmt.Sprintf("/proc/%d/status", gateway.pid)), fmt.Sprintf("Uid:\t%d\t", imageUser))
			must(t, syscall.Kill(gateway.pid, syscall.SIGTERM))
			if code := gateway.WaitExit(t); code != 0 {
				t.Errorf("exit code %d after SIGTERM", code)
			}
		})
	}
}

func TestHealthCheckFindsAHungServerBesideAGoodOne(t *testing.T) {
	t.Parallel()
	good, hung := stamped(t).create(t).start("Connect your own", "demo"), stamped(t).create(t).start("Connect your own", "demo")
	hung.waitHealthy()
	must(t, syscall.Kill(hung.pid, syscall.SIGSTOP))
	peers.Wait(t, "a failing health check", func() bool { return hung.healthcheck().Run() != nil })
	good.waitHealthy()
	must(t, syscall.Kill(hung.pid, syscall.SIGCONT))
	hung.waitHealthy()
	fails(t, stamped(t).create(t).entry("healthcheck"), "no server is ready")
}

func TestImageFindsTheStore(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		options []string
		yaml    string
		mounted bool // A store lies at /sacred.db, beside which only root can put SQLite's journal.
		want    string
	}{
		"default":               {want: "data/sacred.db"},
		"own working directory": {options: []string{"--workingdir", "/own"}, want: "own/sacred.db"},
		"YAML":                  {yaml: "sacred_store: /own/named.db", want: "own/named.db"},
		"relative path":         {options: variables("SACRED_STORE=own/relative.db"), want: "own/relative.db"},
		"the default's name":    {options: append(variables("SACRED_STORE=sacred.db"), "--user", "0"), want: "sacred.db"},
		"mounted at /sacred.db": {options: []string{"--user", "0"}, mounted: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			container := stamped(t).create(t, c.options...)
			own := filepath.Join(container.root, "own")
			writeCertificate(t, own)
			must(t, os.Chown(own, imageUser, imageUser))
			write(t, filepath.Join(own, "gw.yaml"), "sacred_listen: 127.0.0.1:0\nadmin: 'off'\ntls_cert: tls.crt\ntls_key: tls.key\n"+c.yaml, 0o644)
			if c.mounted {
				earlier := stamped(t).create(t)
				output(t, earlier.entry("sacred", "invite"))
				container.options = append(container.options, "--volume", earlier.root+"/data/sacred.db:/sacred.db")
			}
			server := container.start("serving SACRED", "sacred", "serve", "--config", "/own/gw.yaml")
			server.waitHealthy()
			if created := len(server.Logs("created the store")) > 0; created == c.mounted {
				t.Errorf("created a store: %t", created)
			}
			if !exists(container.root, c.want) || exists(container.root, "data/sacred.db") != (c.want == "data/sacred.db") {
				t.Errorf("the store is not at /%s alone", c.want)
			}
			must(t, syscall.Kill(server.pid, syscall.SIGTERM))
			server.WaitExit(t)
			output(t, container.entry("sacred", "accounts", "list", "--config", "/own/gw.yaml")) // It fails where it finds no store.
		})
	}
}

func TestImageKeepsACMECertificatesInData(t *testing.T) {
	t.Parallel()
	const name = "gw.example"
	container := stamped(t).create(t)
	settings := peers.StartPebble(t, peers.PebbleConfig{}, name).Settings(t, name)
	write(t, filepath.Join(container.root, "ca.pem"), read(t, settings["ACME_CA"]), 0o644)
	delete(settings, "ACME_STORAGE")
	for key, value := range settings.With(peers.Settings{
		"ACME_CA": "/ca.pem", "LISTEN": "amqps://127.0.0.1:0", "ADMIN": "off", "UPSTREAM": peers.RabbitMQ3.Shared(t).URL,
	}) {
		container.options = append(container.options, variables(key+"="+value)...)
	}
	container.start("ACME certificate issued").waitHealthy()
	contains(t, run(t, "find", filepath.Join(container.root, "data/acme"), "-type", "f"), name+"/bundle.pem")
}
