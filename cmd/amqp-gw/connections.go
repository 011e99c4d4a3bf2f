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
	"time"

	"github.com/dustin/go-humanize"

	"github.com/amqp-gw/amqp-gw/internal/admin"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/config/setting"
	"github.com/amqp-gw/amqp-gw/internal/gateway"
)

type connectionsCommand struct {
	List  listConnectionsCommand  `cmd:"" help:"List the open connections, newest first."`
	Close closeConnectionsCommand `cmd:"" help:"Close connections. Their clients may connect again."`
}

type adminFlag struct {
	Admin string `placeholder:"ADDRESS" help:"The admin port, as host:port or URL (default: AMQP_GW_ADMIN). The token comes from AMQP_GW_ADMIN_TOKEN or AMQP_GW_ADMIN_TOKEN_FILE."`
}

// client reads the gateway's own settings, so that beside a gateway no flag is needed.
func (f adminFlag) client() (admin.Client, error) {
	settings, err := config.Load(os.Environ())
	printWarnings(settings.Warnings)
	if err = errors.Join(err, settings.ValidateAdmin()); err != nil {
		return admin.Client{}, err
	}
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
	Limit  uint32   `default:"100" help:"List at most so many; 0 lists all."`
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
	table := newTable("ID", "USER", "ADDRESS", "LOGIN", "ROUTE", "VHOST", "UPSTREAM", "AGE", "IN", "OUT")
	cell := func(text string) string { return cmp.Or(printable(text), "-") }
	for _, c := range list {
		fmt.Fprintf(table, "%d\t%s\t%s\t%s\t%s\t%s\t%s\t%v\t%s\t%s\n", c.ID, cell(c.User), cell(c.Address), cell(c.Mechanism),
			cell(c.Route), cell(c.Vhost), cell(c.Upstream), max(0, time.Since(c.Since).Round(time.Second)),
			humanize.IBytes(uint64(c.BytesIn)), humanize.IBytes(uint64(c.BytesOut)))
	}
	return table.Flush()
}

type closeConnectionsCommand struct {
	adminFlag
	IDs []uint64 `arg:"" name:"id" help:"IDs from the list."`
}

func (c closeConnectionsCommand) Run(ctx context.Context) error {
	client, err := c.client()
	if err != nil {
		return err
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
