package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"github.com/amqp-gw/amqp-gw/internal/admin"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/internal/gateway"
	"github.com/amqp-gw/amqp-gw/internal/memqueue"
)

const (
	demoUser   = "demo"
	demoQueue  = "greetings"
	demoDenied = "payroll"
)

// demoPolicy denies one address, and leaves the rest to whoever tries a client of their own.
const demoPolicy = `rules:
  - name: demo
    send: ["*"]
    receive: ["*"]
    deny_send: [` + demoDenied + `]
    deny_receive: [` + demoDenied + `]
    allow: [dynamic, anonymous-relay]
`

type demoCommand struct {
	Once bool   `help:"Exit after the tour."`
	Port uint16 `placeholder:"N" help:"Listen on this port of 127.0.0.1. Default: a free one."`
}

// demo is a gateway, what stands behind it, and what a client needs to get in.
type demo struct {
	dir      string
	ca       *devca.CA
	password string
	settings []string // the gateway's environment

	caFile, passwordFile, policyFile, url, sacredURL string
}

func (c demoCommand) Run(ctx context.Context) (err error) {
	d := &demo{ca: devca.New("amqp-gw demo CA"), password: rand.Text()}
	if d.dir, err = os.MkdirTemp("", "amqp-gw-demo-"); err != nil {
		return err
	}
	defer os.RemoveAll(d.dir)
	d.set("LISTEN", fmt.Sprintf("amqps://127.0.0.1:%d", c.Port))
	if err := errors.Join(d.makeCertificate(), d.makePolicy()); err != nil {
		return err
	}

	// What stands behind the gateway stops after it.
	backendCtx, stopBackends := context.WithCancel(context.WithoutCancel(ctx))
	var backends errgroup.Group
	defer func() {
		stopBackends()
		err = errors.Join(err, backends.Wait())
	}()
	if err := errors.Join(d.startSacred(backendCtx, &backends), d.startQueue(backendCtx, &backends)); err != nil {
		return err
	}
	return d.runGateway(ctx, c.Once)
}

func (d *demo) set(name, value string) { d.settings = append(d.settings, config.Prefix+name+"="+value) }

func (d *demo) makeCertificate() error {
	certFile, keyFile, err := d.ca.Server().Write(d.dir, "gateway")
	if err != nil {
		return err
	}
	d.set("TLS_CERT", certFile)
	d.set("TLS_KEY", keyFile)
	d.caFile, err = d.ca.WriteRoot(d.dir, "ca")
	return err
}

func (d *demo) makePolicy() error {
	d.policyFile = filepath.Join(d.dir, "policy.yaml")
	d.set("POLICY_FILE", d.policyFile)
	d.set("UPSTREAM_DIALECT", "plain")
	return os.WriteFile(d.policyFile, []byte(demoPolicy), 0o600)
}

// startQueue gives the queue an account that only the gateway knows.
func (d *demo) startQueue(ctx context.Context, backends *errgroup.Group) error {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	secret := rand.Text()
	queue := &memqueue.Broker{Accounts: map[string]string{"gateway": secret}}
	backends.Go(func() error { return queue.Serve(ctx, listener) })
	d.set("UPSTREAM", "amqp://gateway:"+secret+"@"+listener.Addr().String())
	return nil
}

func (d *demo) runGateway(ctx context.Context, once bool) error {
	d.set("ADMIN", "127.0.0.1:0")
	d.set("DRAIN_GRACE", "0s")
	settings, err := config.Load(d.settings)
	if err != nil {
		return err
	}
	log, err := newLogger(settings.Log)
	if err != nil {
		return err
	}
	level := zap.NewAtomicLevelAt(zap.ErrorLevel) // The tour tells its own story, and that includes a refusal.
	g, err := gateway.Start(settings, log.WithOptions(zap.IncreaseLevel(level)))
	if err != nil {
		return err
	}
	defer g.Stop()
	answerHealthChecks(log)
	d.url = g.URLs()[0]
	if err := d.tour(ctx); err != nil || once {
		return err
	}

	level.SetLevel(zap.InfoLevel)
	d.invite()
	stopAdmin, err := admin.StartGateway(settings, g, version(), log)
	if err != nil {
		return err
	}
	defer stopAdmin()
	<-ctx.Done()
	return nil
}
