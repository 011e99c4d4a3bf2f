package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"strconv"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/sacred"
	"github.com/amqp-gw/amqp-gw/internal/textfile"
)

type sacredPutCommand struct {
	sacredLoginFlags
	Selector     string        `arg:"" help:"The credential's name."`
	File         string        `arg:"" optional:"" help:"Any file of up to 1 MiB. With -, it is read from standard input, after the password if that comes from there too."`
	TTL          time.Duration `help:"How long a client may cache the credential after fetching it, such as 1h."`
	LastModified time.Time     `xor:"replace" placeholder:"TIME" help:"Replace the credential if it is still this version, as get and list show it."`
	Force        bool          `xor:"replace" help:"Replace the credential whatever its version."`
	brokerCredentialFlags
}

func (c *sacredPutCommand) Run(ctx context.Context) error {
	credential := sacred.Credential{Selector: c.Selector, LastModified: c.LastModified}
	if c.TTL < 0 || c.TTL%time.Second != 0 {
		return usageError("--ttl must be a positive number of whole seconds, such as 90s or 1h")
	}
	if err := c.checkSource(c.File); err != nil {
		return err
	}
	if c.TTL > 0 {
		credential.TimeToLive = strconv.FormatInt(int64(c.TTL/time.Second), 10)
	}
	password, err := c.password(ctx)
	if err != nil {
		return err
	}
	content, err := c.content(ctx)
	if err != nil {
		return err
	}
	credential.Payload = sacred.FilePayload([]byte(content))
	err = c.loggedInWith(ctx, password, func(ctx context.Context, client *sacred.Client) error {
		return c.upload(ctx, client, credential)
	})
	return reportDone(err, "Stored %q.", c.Selector)
}

func (c *sacredPutCommand) read() (_ string, err error) {
	file := os.Stdin
	if c.File != "-" {
		if file, err = os.Open(c.File); err != nil {
			return "", err
		}
		defer file.Close()
	}
	content, err := io.ReadAll(io.LimitReader(file, sacred.MaxFileBytes+1))
	if len(content) > sacred.MaxFileBytes {
		return "", fmt.Errorf("%s is larger than 1 MiB, the most that a credential holds", file.Name())
	}
	return string(content), err
}

func (c *sacredPutCommand) upload(ctx context.Context, client *sacred.Client, credential sacred.Credential) error {
	const forcedTries = 10 // each lost race means that somebody else's upload succeeded
	for try := 1; ; try++ {
		err := client.Upload(ctx, credential)
		if sacred.Code(err) != sacred.CodeStale {
			return err
		}
		current, err := client.Download(ctx, c.Selector)
		if err != nil {
			return fmt.Errorf("%q is being changed by somebody else, so nothing was stored: %w", c.Selector, err)
		}
		if !c.Force || try == forcedTries {
			return c.stale(current.LastModified)
		}
		credential.LastModified = current.LastModified
	}
}

func (c *sacredPutCommand) stale(current time.Time) error {
	problem := "exists already"
	if !c.LastModified.IsZero() {
		problem = "has changed since you fetched it, so your copy is stale"
	}
	return fmt.Errorf("%q %s; nothing was stored\nLook at it with `amqp-gw sacred get`, then replace it with --last-modified %s, or with --force",
		c.Selector, problem, credentialVersion(current))
}

func credentialVersion(modified time.Time) string { return modified.Format(time.RFC3339Nano) }

type sacredGetCommand struct {
	sacredLoginFlags
	Selector string `arg:"" help:"The credential's name."`
	Output   string `short:"o" placeholder:"FILE" help:"Write to this file, readable by you alone, instead of standard output."`
	XML      bool   `help:"Write the raw Credential XML element, for a credential that another program stored."`
}

func (c *sacredGetCommand) Run(ctx context.Context) error {
	return c.loggedIn(ctx, func(ctx context.Context, client *sacred.Client) error {
		credential, err := client.Download(ctx, c.Selector)
		if err != nil {
			return err
		}
		content, err := credential.Payload.File()
		if c.XML {
			content = []byte(credential.XML() + "\n")
		} else if err != nil {
			return fmt.Errorf("%w: see it with --xml", err)
		}
		fmt.Fprintln(os.Stderr, "Last modified", credentialVersion(credential.LastModified))
		if c.Output == "" || c.Output == "-" {
			_, err = os.Stdout.Write(content)
			return err
		}
		if info, err := os.Stat(c.Output); err == nil && !info.Mode().IsRegular() {
			return fmt.Errorf("%s is not a plain file: name one, or leave --output out to write to standard output", c.Output)
		}
		return textfile.Replace(c.Output, content, textfile.Private)
	})
}

type sacredListCommand struct {
	sacredLoginFlags
	JSON bool `help:"Print JSON."`
}

type listedCredential struct {
	Selector     string    `json:"selector"`
	LastModified time.Time `json:"last_modified"`
	Size         *int      `json:"size"` // null if the payload is not a file
	TimeToLive   string    `json:"time_to_live,omitempty"`
}

func (c *sacredListCommand) Run(ctx context.Context) error {
	return c.loggedIn(ctx, func(ctx context.Context, client *sacred.Client) error {
		credentials, err := client.DownloadAll(ctx)
		if err != nil {
			return err
		}
		list := make([]listedCredential, len(credentials))
		for i, credential := range credentials {
			list[i] = listedCredential{Selector: credential.Selector, LastModified: credential.LastModified, TimeToLive: credential.TimeToLive}
			if content, err := credential.Payload.File(); err == nil {
				list[i].Size = new(len(content))
			}
		}
		if c.JSON {
			return jsonOutput().Encode(list)
		}
		table := newTable("SELECTOR", "LAST MODIFIED", "BYTES", "TTL")
		for _, row := range list {
			size := "-"
			if row.Size != nil {
				size = strconv.Itoa(*row.Size)
			}
			fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", printable(row.Selector), credentialVersion(row.LastModified), size, printable(cmp.Or(row.TimeToLive, "-")))
		}
		return table.Flush()
	})
}

type sacredDeleteCommand struct {
	sacredLoginFlags
	Selector     string     `arg:"" optional:"" help:"The credential's name."`
	All          bool       `xor:"which" help:"Delete all your credentials."`
	LastModified *time.Time `xor:"which" placeholder:"TIME" help:"Delete it only if it is still this version."`
}

func (c *sacredDeleteCommand) Run(ctx context.Context) error {
	if c.All == (c.Selector != "") {
		return usageError("name one credential, or give --all")
	}
	if c.All {
		err := c.loggedIn(ctx, func(ctx context.Context, client *sacred.Client) error { return client.DeleteAll(ctx) })
		return reportDone(err, "Deleted all credentials of %q.", c.User)
	}
	err := c.loggedIn(ctx, func(ctx context.Context, client *sacred.Client) error {
		return client.Delete(ctx, c.Selector, c.LastModified)
	})
	if sacred.Code(err) == sacred.CodeStale {
		return fmt.Errorf("%q has changed since you fetched it; nothing was deleted", c.Selector)
	}
	return reportDone(err, "Deleted %q.", c.Selector)
}
