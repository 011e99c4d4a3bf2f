package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/beep/otp"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/config/setting"
	"github.com/amqp-gw/amqp-gw/internal/sacred"
	"github.com/amqp-gw/amqp-gw/internal/sacred/store"
)

// sacredStoreLocation puts the default store in the state folder of the image or of a systemd unit, but only
// for a process that works in / and has no store there. Every store that an earlier release made is thus found.
func sacredStoreLocation(settings *config.Config) string {
	location := string(settings.SacredServer.Store)
	if folder, _ := os.Getwd(); folder != "/" || settings.StateDirectory == "" || settings.Origin.Given(setting.SacredStore) {
		return location
	}
	if _, err := os.Lstat(location); !errors.Is(err, fs.ErrNotExist) {
		return location
	}
	return filepath.Join(settings.StateDirectory, location)
}

// sacredStoreOptions returns the store that the settings name, once its key and location have passed.
func sacredStoreOptions(settings *config.Config) (store.Options, error) {
	options := store.Options{Location: sacredStoreLocation(settings), Key: string(settings.SacredServer.StoreKey)}
	if settings.Origin.Given(setting.SacredStoreKey) && options.Key == "" {
		return options, settings.Origin.Problem(setting.SacredStoreKey, errors.New("gives no key, so the store cannot be opened"))
	}
	if err := store.CheckKey(options.Key); err != nil {
		return options, settings.Origin.Problem(setting.SacredStoreKey, err)
	}
	return options, settings.Origin.Problem(setting.SacredStore, store.Check(options))
}

// openSacredStore opens the store that the settings name. If there is none, it makes one
// when created is not nil, and tells it.
func openSacredStore(ctx context.Context, settings *config.Config, created func(*store.Store)) (*store.Store, error) {
	options, err := sacredStoreOptions(settings)
	if err != nil {
		return nil, err
	}
	s, err := store.Open(ctx, options)
	if errors.Is(err, store.ErrNoStore) && created != nil {
		options.Create = true
		if s, err = store.Open(ctx, options); err == nil {
			created(s)
		}
	}
	switch {
	case errors.Is(err, store.ErrNoStore):
		err = fmt.Errorf("%w; run this command with the server's settings, such as AMQP_GW_SACRED_STORE", err)
	case errors.Is(err, store.ErrKeyNeeded), errors.Is(err, store.ErrWrongKey):
		err = fmt.Errorf("%w; set AMQP_GW_SACRED_STORE_KEY_FILE to the file with its key", err)
	case errors.Is(err, store.ErrKeyUnneeded):
		err = fmt.Errorf("%w; to encrypt it, run `sacred backup` without the key, then `sacred restore` into a new store with it", err)
	}
	return s, settings.Origin.Problem(setting.SacredStore, err)
}

func noteNewStore(s *store.Store) {
	fmt.Fprintln(os.Stderr, "Created the store", printable(s.String()))
}

// withSacredStore runs an operator's command. These work on the database itself, beside any running servers.
func withSacredStore(ctx context.Context, created func(*store.Store), work func(*store.Store, config.SacredServer) error) error {
	settings, err := config.Load(os.Environ())
	printWarnings(settings.Warnings)
	if err != nil {
		return err
	}
	s, err := openSacredStore(ctx, settings, created)
	if err != nil {
		return err
	}
	return errors.Join(work(s, settings.SacredServer), s.Close())
}

type sacredInviteCommand struct {
	User    string        `short:"u" placeholder:"NAME" help:"Let the token create this account only."`
	Expires time.Duration `default:"72h" help:"How long the token is good for."`
}

func (c *sacredInviteCommand) Run(ctx context.Context) error {
	if c.Expires <= 0 {
		return usageError("--expires must be above zero, such as 30m or 72h")
	}
	if err := sacred.CheckName("the account name", c.User); err != nil && c.User != "" {
		return usageError(err.Error())
	}
	return withSacredStore(ctx, noteNewStore, func(s *store.Store, settings config.SacredServer) error {
		if sacred.Signup(settings.Signup) == sacred.SignupClosed {
			return errors.New("AMQP_GW_SACRED_SIGNUP is closed, so no invitation would work: set it to invite")
		}
		token, err := s.Invite(ctx, c.User, c.Expires)
		if err == nil {
			_, err = fmt.Println(token)
		}
		return err
	})
}

type sacredAccountsCommand struct {
	List   sacredAccountsListCommand   `cmd:"" help:"List the accounts."`
	Lock   sacredAccountsLockCommand   `cmd:"" help:"Refuse an account's logins, and the requests of its open sessions."`
	Unlock sacredAccountsUnlockCommand `cmd:"" help:"Let a locked account log in again."`
	Reset  sacredAccountsResetCommand  `cmd:"" help:"Set a new password, and end any one-time passwords. The credentials stay."`
	Remove sacredAccountsRemoveCommand `cmd:"" help:"Remove an account and all its credentials."`
}

type sacredAccountsListCommand struct {
	JSON bool `help:"Print JSON."`
}

func (c *sacredAccountsListCommand) Run(ctx context.Context) error {
	return withSacredStore(ctx, nil, func(s *store.Store, _ config.SacredServer) error {
		accounts, err := s.Accounts(ctx)
		if err != nil {
			return err
		}
		if c.JSON {
			return jsonOutput().Encode(accounts)
		}
		table := newTable("NAME", "STATE", "CREDENTIALS", "CREATED", "OTP")
		for _, account := range accounts {
			state, sequence := "active", "no"
			if account.OTP {
				sequence = "yes"
			}
			if account.Locked {
				state = "locked"
			}
			fmt.Fprintf(table, "%s\t%s\t%d\t%s\t%s\n", printable(account.Name), state, account.Credentials, account.Created.Format(time.RFC3339), sequence)
		}
		return table.Flush()
	})
}

type sacredAccountArgument struct {
	Name string `arg:"" help:"The account's name."`
}

func (a sacredAccountArgument) change(ctx context.Context, done string, work func(*store.Store) error) error {
	err := withSacredStore(ctx, nil, func(s *store.Store, _ config.SacredServer) error { return work(s) })
	if errors.Is(err, store.ErrNoAccount) {
		return fmt.Errorf("there is no account %q: see `amqp-gw sacred accounts list`", a.Name)
	}
	return reportDone(err, done, a.Name)
}

type sacredAccountsLockCommand struct{ sacredAccountArgument }

func (c *sacredAccountsLockCommand) Run(ctx context.Context) error {
	return c.change(ctx, "Locked %q.", func(s *store.Store) error { return s.SetLocked(ctx, c.Name, true) })
}

type sacredAccountsUnlockCommand struct{ sacredAccountArgument }

func (c *sacredAccountsUnlockCommand) Run(ctx context.Context) error {
	return c.change(ctx, "Unlocked %q.", func(s *store.Store) error { return s.SetLocked(ctx, c.Name, false) })
}

type sacredAccountsResetCommand struct {
	sacredAccountArgument
	PasswordFile string `placeholder:"FILE" help:"Read the new password from this file, not from a prompt or standard input."`
	OTP          bool   `name:"otp" help:"Replace the password with one-time passwords. Give their new pass phrase in place of a password."`
}

func (c *sacredAccountsResetCommand) Run(ctx context.Context) error {
	return c.change(ctx, "Reset the password of %q.", func(s *store.Store) error {
		if c.OTP {
			state, err := readNewSequence(ctx, otp.NewParams(), c.Name, c.PasswordFile)
			if err != nil {
				return err
			}
			return s.Reset(ctx, c.Name, func(string) []byte { return nil }, state.Encode())
		}
		password, err := readNewPassword(ctx, "New password for "+printable(c.Name), c.PasswordFile)
		if err != nil {
			return err
		}
		return s.Reset(ctx, c.Name, func(realm string) []byte { return sacred.Verifier(c.Name, realm, password) }, "")
	})
}

type sacredAccountsRemoveCommand struct {
	sacredAccountArgument
	Yes bool `help:"Confirm: this cannot be undone."`
}

func (c *sacredAccountsRemoveCommand) Run(ctx context.Context) error {
	if !c.Yes {
		return errConfirmRemoval
	}
	return c.change(ctx, "Removed account %q.", func(s *store.Store) error { return s.RemoveAccount(ctx, c.Name) })
}
