package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"strings"

	"github.com/amqp-gw/amqp-gw/internal/admin"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/config/setting"
	"github.com/amqp-gw/amqp-gw/internal/gateway"
)

type connectionsCommand struct {
	List  listConnectionsCommand  `cmd:"" help:"List the open connections and their links, newest first."`
	Show  showConnectionCommand   `cmd:"" help:"Show one connection with all its links and their rates."`
	Close closeConnectionsCommand `cmd:"" help:"Close connections, by ID or by user. Their clients may connect again."`
}

type adminFlag struct {
	Admin string `placeholder:"ADDRESS" help:"The admin port, as host:port or URL (default: AMQP_GW_ADMIN). The token comes from AMQP_GW_ADMIN_TOKEN or AMQP_GW_ADMIN_TOKEN_FILE."`
}

// gatewaySettings reads the gateway's own settings, so that beside a gateway no flag is needed.
func gatewaySettings() (*config.Config, error) {
	settings, err := config.Load(os.Environ())
	printWarnings(settings.Warnings)
	return settings, errors.Join(err, settings.ValidateAdmin())
}

func (f adminFlag) client() (admin.Client, error) {
	settings, err := gatewaySettings()
	if err != nil {
		return admin.Client{}, err
	}
	return f.clientWith(settings)
}

func (f adminFlag) clientWith(settings *config.Config) (admin.Client, error) {
	if f.Admin == "" && settings.Admin.Off() {
		return admin.Client{}, errors.New(settings.Origin.Name(setting.Admin) + " is off; give the gateway an admin port, or name one with --admin")
	}
	address := cmp.Or(f.Admin, settings.Admin.Address)
	if !strings.Contains(address, "://") {
		address = "http://" + address
	}
	u, err := url.Parse(address)
	if err != nil || (u.Scheme != "http" && u.Scheme != "https") || u.Host == "" || u.User != nil || u.RawQuery != "" {
		return admin.Client{}, usageError("write --admin like 127.0.0.1:9671 or https://gw.example.com, without a token or query")
	}
	if u.Hostname() == "" || net.ParseIP(u.Hostname()).IsUnspecified() {
		u.Host = net.JoinHostPort("127.0.0.1", u.Port())
	}
	return admin.Client{URL: u, Token: settings.Admin.Token}, nil
}

func withAdminHint(err error) error {
	if errors.Is(err, admin.ErrUnreachable) {
		return fmt.Errorf("%w; if the gateway runs, name its admin port with --admin", err)
	}
	return err
}

type listConnectionsCommand struct {
	adminFlag
	Filter []string `arg:"" optional:"" help:"Words that must all occur in the user, address, mechanism, route, vhost, listener or upstream."`
	Limit  uint32   `default:"100" help:"List at most this many connections; 0 lists all."`
	JSON   bool     `help:"Print the result as JSON."`
}

func (c listConnectionsCommand) Run(ctx context.Context) error {
	client, err := c.client()
	if err != nil {
		return err
	}
	list, matching, err := client.Connections(ctx, strings.Join(c.Filter, " "), int(c.Limit))
	if err != nil {
		return withAdminHint(err)
	}
	if len(list) < matching {
		defer fmt.Fprintf(os.Stderr, "These are the newest %d of %d; --limit 0 lists all.\n", len(list), matching)
	}
	if c.JSON {
		return jsonOutput().Encode(struct {
			Connections []gateway.Connection `json:"connections"`
			Matching    int                  `json:"matching"`
		}{list, matching})
	}
	return printConnections(list)
}

type showConnectionCommand struct {
	adminFlag
	ID   uint64 `arg:"" help:"An ID from the list."`
	JSON bool   `help:"Print the result as JSON."`
}

func (c showConnectionCommand) Run(ctx context.Context) error {
	client, err := c.client()
	if err != nil {
		return err
	}
	connection, err := client.Connection(ctx, c.ID)
	if err != nil {
		return withAdminHint(err)
	}
	if c.JSON {
		return jsonOutput().Encode(connection)
	}
	return printConnection(connection)
}

type closeConnectionsCommand struct {
	adminFlag
	IDs []uint64 `arg:"" optional:"" name:"id" help:"IDs from the list."`
	// These are pointers so that an empty value, as from an unset shell variable, is not taken for no flag.
	User  *string `placeholder:"NAME" help:"Close every connection of the user with exactly this name, in place of IDs."`
	Route *string `placeholder:"NAME" help:"With --user, close only those on this route."`
}

func (c closeConnectionsCommand) checkUsage() error {
	switch {
	case (c.User == nil) == (len(c.IDs) == 0):
		return usageError("give either the ids of connections or --user")
	case c.Route != nil && c.User == nil:
		return usageError("--route needs --user")
	case c.User != nil && *c.User == "", c.Route != nil && *c.Route == "":
		return usageError("the name after --user or --route is empty")
	}
	return nil
}

func (c closeConnectionsCommand) Run(ctx context.Context) error {
	if err := c.checkUsage(); err != nil {
		return err
	}
	client, err := c.client()
	if err != nil {
		return err
	}
	if c.User != nil {
		var route string
		if c.Route != nil {
			route = *c.Route
		}
		ids, err := client.CloseUser(ctx, *c.User, route)
		for _, id := range ids {
			fmt.Println("closed", id)
		}
		return withAdminHint(err)
	}
	var problems []error
	for _, id := range c.IDs {
		err := client.CloseConnection(ctx, id)
		if err == nil {
			fmt.Println("closed", id)
		}
		if problems = append(problems, withAdminHint(err)); errors.Is(err, admin.ErrUnreachable) {
			break
		}
	}
	return errors.Join(problems...)
}
