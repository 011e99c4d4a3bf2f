package main

import (
	"context"
	"errors"
	"net"
	"os"
	"path/filepath"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/sacred"
	"github.com/amqp-gw/amqp-gw/internal/sacred/store"
)

// startSacred runs the SACRED server that holds the demo's account, with the gateway's certificate.
func (d *demo) startSacred(ctx context.Context, backends *errgroup.Group) error {
	settings, err := config.Load(d.settings)
	if err != nil {
		return err
	}
	log := zap.NewNop() // the gateway's log tells each login's outcome
	var certificate sacredTLS
	if err := certificate.load(settings, log); err != nil {
		return err
	}
	accounts, err := store.Open(ctx, store.Options{Location: filepath.Join(d.dir, "sacred.db"), Create: true})
	if err != nil {
		return err
	}
	server, err := newSacredServer(ctx, settings, accounts, certificate.current.Load, log)
	if err := errors.Join(err, d.makeAccount(ctx, accounts)); err != nil {
		return errors.Join(err, accounts.Close())
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return errors.Join(err, accounts.Close())
	}
	backends.Go(func() error { return errors.Join(server.Serve(ctx, listener), accounts.Close()) })
	d.sacredURL = "sacred://" + listener.Addr().String()
	d.set("SACRED", d.sacredURL)
	d.set("SACRED_CA", d.caFile)
	return nil
}

func (d *demo) makeAccount(ctx context.Context, accounts *store.Store) error {
	d.passwordFile = filepath.Join(d.dir, "password")
	account := store.NewAccount{Name: demoUser, Realm: sacred.DefaultRealm, Verifier: sacred.Verifier(demoUser, sacred.DefaultRealm, d.password)}
	return errors.Join(accounts.CreateAccount(ctx, account), os.WriteFile(d.passwordFile, []byte(d.password+"\n"), 0o600))
}
