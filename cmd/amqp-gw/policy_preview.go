package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/dustin/go-humanize/english"

	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/gateway"
	"github.com/amqp-gw/amqp-gw/internal/textfile"
	"github.com/amqp-gw/amqp-gw/internal/yamlfile"
)

type policyPreviewCommand struct {
	File  string `arg:"" help:"The policy to try."`
	Route string `placeholder:"NAME" help:"The route whose policy it would be. Needed only where the gateway has several."`
	adminFlag
	JSON bool `help:"Print the result as JSON."`
}

func (c *policyPreviewCommand) Run(ctx context.Context) error {
	text, err := textfile.ReadBytes(c.File, yamlfile.MaxSize)
	if err != nil {
		return err
	}
	settings, err := gatewaySettings()
	if err != nil {
		return err
	}
	client, err := c.clientWith(settings)
	if err != nil {
		return err
	}
	if isEnforced(settings, c.File) {
		printWarnings([]string{c.File + " is the gateway's policy already, so the connections that it refuses are closed and not listed; " +
			"save a change under another name to preview it"})
	}
	preview, problem, err := client.Preview(ctx, text, c.Route)
	if err != nil {
		return withAdminHint(err)
	} else if problem != "" {
		return textfile.Blame(c.File, errors.New(problem))
	}
	if c.JSON {
		err = jsonOutput().Encode(preview)
	} else {
		err = printPreview(preview)
	}
	if preview.Affected > 0 {
		return errors.Join(err, fmt.Errorf("enforcing %s would refuse %d of %s, or some of their links or requests",
			c.File, preview.Affected, english.Plural(preview.Connections, "open connection", "")))
	}
	return err
}

// isEnforced reports whether the settings enforce that file on some route.
func isEnforced(settings *config.Config, path string) bool {
	file, err := os.Stat(path)
	return err == nil && slices.ContainsFunc(settings.AllRoutes(), func(r config.Route) bool {
		inForce, err := os.Stat(string(r.PolicyFile))
		return err == nil && os.SameFile(file, inForce) && !r.PolicyMode.Audits()
	})
}

func printPreview(preview gateway.Preview) error {
	if printWarnings(preview.Warnings); preview.Affected == 0 {
		_, err := fmt.Printf("The policy refuses nothing of %s.\n", english.Plural(preview.Connections, "open connection", ""))
		return err
	}
	table := newTable("ID", "USER", "ADDRESS", "KIND", "NODE", "REASON")
	for _, f := range preview.Findings {
		if f.Rule != "" {
			f.Reason += fmt.Sprintf(" (rule %q)", f.Rule)
		}
		fmt.Fprintf(table, "%d\t%s\t%s\t%s\t%s\t%s\n", f.ID, cmp.Or(printable(f.User), "-"), printable(f.Address), printable(string(f.Kind)),
			cmp.Or(printable(f.Node), "-"), printable(f.Reason))
	}
	if preview.Omitted > 0 {
		fmt.Fprintf(table, "%d more are not listed.\n", preview.Omitted)
	}
	return table.Flush()
}
