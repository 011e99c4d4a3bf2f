package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/amqp-gw/amqp-gw/internal/beep"
	"github.com/amqp-gw/amqp-gw/internal/beep/otp"
	"github.com/amqp-gw/amqp-gw/internal/sacred"
	"github.com/amqp-gw/amqp-gw/internal/textfile"
)

type sacredInfoCommand struct {
	sacredServerFlags
	JSON bool `help:"Print JSON."`
}

func (c *sacredInfoCommand) Run(ctx context.Context) error {
	return c.connected(ctx, func(ctx context.Context, client *sacred.Client) error {
		info, err := client.Info(ctx)
		if err != nil {
			return err
		}
		if c.JSON {
			return jsonOutput().Encode(info)
		}
		_, err = fmt.Printf("Server: %s\nRealms: %s\nStatus: %s\nLogins: %s, over %s\n",
			printable(info.ServerID), printable(strings.Join(info.Realms, ", ")), printable(info.Status),
			printable(strings.Join(info.Mechanisms, ", ")), strings.ToUpper(string(info.Dialect)))
		return err
	})
}

type sacredCreateCommand struct {
	sacredAccountFlags
	Invitation     string `xor:"invitation" placeholder:"TOKEN" help:"The token from the server's operator."`
	InvitationFile string `xor:"invitation" placeholder:"FILE" help:"Read that token from a file."`
}

func (c *sacredCreateCommand) Run(ctx context.Context) (err error) {
	if c.InvitationFile != "" {
		if c.Invitation, err = textfile.ReadSecret(c.InvitationFile); err != nil {
			return err
		}
	}
	account := sacred.NewAccount{User: c.User, Realm: c.Realm, Invitation: c.Invitation}
	if c.OTP {
		account.OTP, err = readNewSequence(ctx, otp.NewParams(), c.User, c.PasswordFile)
	} else {
		account.Password, err = readNewPassword(ctx, "New password for "+printable(c.User), c.PasswordFile)
	}
	if err != nil {
		return err
	}
	err = c.connected(ctx, func(ctx context.Context, client *sacred.Client) error { return client.CreateAccount(ctx, account) })
	switch code := sacred.Code(err); {
	case code == sacred.CodeExtensionMissing:
		return fmt.Errorf("%w\nAsk the operator for a token from `amqp-gw sacred invite`, and pass it with --invitation", err)
	case code == beep.CodeNotImplemented && !c.OTP:
		return fmt.Errorf("%w\nTry again with --otp", err)
	}
	return reportDone(err, "Created account %q.", c.User)
}

type sacredPasswdCommand struct {
	sacredLoginFlags
	NewPasswordFile string `placeholder:"FILE" help:"Read the new password from this file, not from a prompt or the next line of standard input."`
}

func (c *sacredPasswdCommand) Run(ctx context.Context) error {
	password, err := c.password(ctx)
	if err != nil {
		return err
	}
	newPassword, err := readNewPassword(ctx, "New password", c.NewPasswordFile)
	if err != nil {
		return err
	}
	err = c.loggedInWith(ctx, password, func(ctx context.Context, client *sacred.Client) error {
		return client.ChangePassword(ctx, newPassword)
	})
	return reportDone(err, "Changed the password of %q.", c.User)
}

type sacredRemoveCommand struct {
	sacredLoginFlags
	Yes bool `help:"Confirm: this cannot be undone."`
}

const errConfirmRemoval usageError = "this removes the account and all its credentials for good: confirm with --yes"

func (c *sacredRemoveCommand) Run(ctx context.Context) error {
	if !c.Yes {
		return errConfirmRemoval
	}
	err := c.loggedIn(ctx, func(ctx context.Context, client *sacred.Client) error { return client.RemoveAccount(ctx) })
	return reportDone(err, "Removed account %q.", c.User)
}
