package main

import (
	"context"
	"errors"
	"os"
	"strings"

	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/admin"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/filewatch"
	"github.com/amqp-gw/amqp-gw/internal/gateway"
	"github.com/amqp-gw/amqp-gw/internal/route"
)

type serveCommand struct{}

func (serveCommand) Help() string {
	return `A setting is a variable, or a key of the --config file, such as tls_cert. A first run needs these three:

    AMQP_GW_UPSTREAM      The broker, such as amqp://localhost:5672
    AMQP_GW_TLS_CERT      The certificate that clients see, with its chain
    AMQP_GW_TLS_KEY       Its key

Clients then connect to amqps on port 5671, and the broker checks their logins. These are the usual next ones:

    AMQP_GW_ACME_HOSTS    Names for which to get certificates from Let's Encrypt, in place of TLS_CERT
    AMQP_GW_LISTEN        Other ports, such as amqps://:5671,wss://:443
    AMQP_GW_USERS_FILE    Accounts at the gateway, made by: amqp-gw user add
    AMQP_GW_POLICY_FILE   Who may use which address

docs/settings.md lists them all, and amqp-gw check reports what is missing or wrong.`
}

func (serveCommand) Run(ctx context.Context) error {
	files := filewatch.New()

	settings, err := config.Load(os.Environ())
	if err != nil {
		_, more := route.Check(settings)
		printWarnings(settings.Warnings)
		return errors.Join(err, more)
	}
	log, err := newLogger(settings.Log)
	if err != nil {
		return err
	}
	if len(settings.Overrides) > 0 {
		log.Info("variables override the settings file", zap.String("variables", strings.Join(settings.Overrides, ", ")))
	}
	files.Watch(settings.Files)
	g, err := gateway.Start(settings, log)
	if err != nil {
		printWarnings(settings.Warnings) // a misspelt name may be the cause
		return err
	}
	stopAdmin, err := admin.StartGateway(settings, g, version(), log)
	if err != nil {
		g.Stop()
		return err
	}
	defer stopAdmin() // after the drain, through which /readyz says why it fails
	go tendMemory(ctx)
	log.Info("ready")
	notifyReady(ctx, log)

	files.Run(ctx, func() []string {
		next, err := config.Load(os.Environ())
		g.Reload(next, errors.Join(files.Unfinished(), err))
		return next.Files
	})
	g.Stop()
	log.Info("stopped")
	return nil
}
