package kubernetes

import (
	"context"
	"fmt"
	"net"
	"slices"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/internal/memqueue"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

const adminToken = "a-token-for-the-admin-port"

// files are the content of a volume, by name.
type files map[string]string

// cluster stands in for Kubernetes and cert-manager. It runs one pod of a workload as a process, with
// a folder for its volumes and a loopback address for each port, and knows the Secrets that a user would make.
type cluster struct {
	*objects
	t         *testing.T
	ca        *devca.CA
	secrets   map[string]files
	addresses map[podPort]string
}

type podPort struct {
	workload string
	number   int32
}

func newCluster(t *testing.T, o *objects) *cluster {
	c := &cluster{objects: o, t: t, ca: devca.New("cluster CA"), addresses: map[podPort]string{}}
	nobody := peers.FreeAddress(t)
	c.secrets = map[string]files{
		"amqp-gw": {
			"users": usersFile(t), "upstream": "amqp://gateway:secret@" + nobody + "\n", "broker-password": "secret\n",
			"redis-url": "redis://:secret@" + nobody + "\n", "redis-password": "0123456789abcdef", "admin-token": adminToken + "\n",
		},
		"amqp-gw-sacred": {"store": "postgres://sacred:secret@" + nobody + "/sacred\n", "store-key": "c2VjcmV0LXNlY3JldC1zZWNyZXQtc2VjcmV0LXNlY3I=\n"},
	}
	for _, name := range []string{"amqp-gw-tls", "broker-tls", "sacred-tls", "devices-pki"} {
		c.secrets[name] = c.issue("orders.example.com", "*.devices.example.com")
	}
	for _, certificate := range o.certificates {
		c.secrets[certificate.Spec.SecretName] = c.issue(certificate.Spec.DNSNames...)
	}
	for name, w := range o.workloads() {
		for _, port := range w.Spec.Containers[0].Ports {
			c.addresses[podPort{name, port.ContainerPort}] = peers.FreeAddress(t)
		}
	}
	return c
}

var usersFile = peers.Once(func(t testing.TB) string {
	path := t.TempDir() + "/users"
	if result := peers.Run(t, nil, peers.Password("alice"), "user", "add", "--file", path, "alice"); result.ExitCode != 0 {
		t.Fatal(result.Stderr)
	}
	return read(t, path)
})

// issue adds the loopback names, by which the pods are reached here.
func (c *cluster) issue(hosts ...string) files {
	certificate := c.ca.Server(slices.Concat(hosts, []string{"localhost", "127.0.0.1"})...)
	return files{"tls.crt": string(certificate.CertPEM()), "tls.key": string(certificate.KeyPEM()), "ca.crt": string(c.ca.RootPEM())}
}

// resolve returns the address to which a Service's port leads.
func (c *cluster) resolve(service string, port int32) string {
	c.t.Helper()
	for _, candidate := range c.services[service].Spec.Ports {
		if candidate.Port == port {
			workload, number, err := c.behind(service, candidate)
			must(c.t, err)
			return c.addresses[podPort{workload, number}]
		}
	}
	c.t.Fatalf("there is no Service %s with the port %d", service, port)
	return ""
}

// startBroker starts an in-memory broker, and puts its URL into the gateway's Secret.
func (c *cluster) startBroker() (stop func()) {
	listener, err := net.Listen("tcp", peers.FreeAddress(c.t))
	must(c.t, err)
	ctx, stop := context.WithCancel(c.t.Context())
	broker := &memqueue.Broker{Accounts: map[string]string{"gateway": "secret"}}
	go func() {
		defer listener.Close()
		_ = broker.Serve(ctx, listener) // A failure shows in the gateway's readiness.
	}()
	c.secrets["amqp-gw"]["upstream"] = fmt.Sprintf("amqp://gateway:secret@%s\n", listener.Addr())
	return stop
}

// alice is the way to the gateway through its Service.
func (c *cluster) alice() peers.Dial {
	url := "amqps://" + c.resolve("amqp-gw", 5671)
	return peers.Dial{URL: url, CAFile: peers.CAFile(c.t, c.ca), User: "alice", Password: peers.Password("alice")}
}

func (c *cluster) failLogin() {
	wrong := c.alice()
	wrong.Password = "wrong"
	if _, err := peers.GoAMQP.Connect(c.t, wrong); err == nil {
		c.t.Fatal("a wrong password was admitted")
	}
}
