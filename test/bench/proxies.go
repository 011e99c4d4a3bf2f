package main

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// opensslConfig has a peer issue one session ticket, as Go does, and not two.
const opensslConfig = `openssl_conf = init
[init]
ssl_conf = ssl
[ssl]
system_default = defaults
[defaults]
NumTickets = 1
Ciphersuites = TLS_AES_128_GCM_SHA256
`

func proxyCommand(t testing.TB, program string, args ...string) *exec.Cmd {
	cmd := exec.Command(filepath.Join(peers.Proxies(t), "usr", "sbin", program), args...)
	cmd.Env = []string{"OPENSSL_CONF=" + peers.WriteFile(t, "openssl.cnf", opensslConfig)}
	return cmd
}

const haproxyConfig = `global
	maxconn 9000
	maxpipes 64
	log stdout format raw local0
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

// haproxy has buffers of so many KiB, or else its default. In the clear it splices, through pipes as large as the gateway's.
func haproxy(buffers int) contender {
	return contender{name: withBuffers("HAProxy", buffers), reference: true, command: func(t *trial, s site) *exec.Cmd {
		var global, options string
		if buffers > 0 {
			global = fmt.Sprintf("tune.bufsize %d\n", buffers<<10)
		}
		if s.certFile == "" {
			global += "tune.pipesize 524288"
			options = "option splice-request\noption splice-response"
		} else {
			s.listen += " ssl crt " + peers.WriteFile(t, "bundle.pem", read(t, s.certFile)+read(t, s.keyFile))
		}
		if s.upstreamCA != "" {
			s.upstream += " ssl verify required verifyhost localhost ca-file " + s.upstreamCA
		}
		config := fmt.Sprintf(haproxyConfig, global, options, s.listen, s.upstream)
		return proxyCommand(t, "haproxy", "-db", "-f", peers.WriteFile(t, "haproxy.cfg", config))
	}}
}

const nginxConfig = `load_module %s/usr/lib/nginx/modules/ngx_stream_module.so;
daemon off;
pid nginx.pid;
worker_processes auto;
worker_rlimit_nofile 18100;
events { worker_connections 18000; }
stream {
	log_format brief '$remote_addr [$time_local] $status $bytes_sent $bytes_received $session_time';
	access_log access.log brief;
	upstream sink { server %s; }
	server {
		%s
		listen %s;
		proxy_pass sink;
	}
}
`

const nginxTLS = `
		ssl_certificate %s;
		ssl_certificate_key %s;
		ssl_protocols TLSv1.3;`

const nginxUpstreamTLS = `
		proxy_ssl on;
		proxy_ssl_protocols TLSv1.3;
		proxy_ssl_name localhost;
		proxy_ssl_verify on;
		proxy_ssl_trusted_certificate %s;`

// nginx has buffers of so many KiB, or else its default.
func nginx(buffers int) contender {
	return contender{name: withBuffers("nginx", buffers), reference: true, command: func(t *trial, s site) *exec.Cmd {
		var options string
		if buffers > 0 {
			options = fmt.Sprintf("proxy_buffer_size %dk;", buffers)
		}
		if s.certFile != "" {
			s.listen += " ssl"
			options += fmt.Sprintf(nginxTLS, s.certFile, s.keyFile)
		}
		if s.upstreamCA != "" {
			options += fmt.Sprintf(nginxUpstreamTLS, s.upstreamCA)
		}
		config := peers.WriteFile(t, "nginx.conf", fmt.Sprintf(nginxConfig, peers.Proxies(t), s.upstream, options, s.listen))
		return proxyCommand(t, "nginx", "-p", filepath.Dir(config), "-e", "stderr", "-c", config)
	}}
}

func withBuffers(name string, buffers int) string {
	if buffers == 0 {
		return name
	}
	return fmt.Sprintf("%s, %d KiB", name, buffers)
}

// proxyVersions names the peers and their OpenSSL.
func proxyVersions(t testing.TB) (versions []string) {
	for _, v := range []struct{ name, program, flag, pattern string }{
		{"HAProxy", "haproxy", "-v", `version ([\d.]+)`},
		{"nginx", "nginx", "-v", `nginx/([\d.]+)`},
		{"OpenSSL", "haproxy", "-vv", `Running on OpenSSL version : OpenSSL ([\d.]+)`},
	} {
		output, err := proxyCommand(t, v.program, v.flag).CombinedOutput()
		check(t, err)
		versions = append(versions, v.name+" "+find(string(output), v.pattern))
	}
	return versions
}
