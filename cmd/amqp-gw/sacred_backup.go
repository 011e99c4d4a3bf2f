package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/sacred/store"
	"github.com/amqp-gw/amqp-gw/internal/textfile"
)

type sacredBackupCommand struct {
	File string `arg:"" help:"The new file."`
}

func (c *sacredBackupCommand) Run(ctx context.Context) error {
	err := withSacredStore(ctx, nil, func(s *store.Store, _ config.SacredServer) error { return s.Backup(ctx, c.File) })
	return reportDone(err, "Wrote %q.", c.File)
}

type sacredRestoreCommand struct {
	File    string `arg:"" help:"The backup."`
	KeyFile string `placeholder:"FILE" help:"The backup's key, if it is not the new store's."`
}

func (c *sacredRestoreCommand) Run(ctx context.Context) error {
	err := withSacredStore(ctx, noteNewStore, func(s *store.Store, settings config.SacredServer) error {
		backup, err := c.open(ctx, string(settings.StoreKey))
		if err != nil {
			return err
		}
		defer backup.Close()
		if err := s.Restore(ctx, backup); err != nil {
			return err
		}
		return warnOfRewoundSequences(ctx, s)
	})
	return reportDone(err, "Restored %q.", c.File)
}

func (c *sacredRestoreCommand) open(ctx context.Context, key string) (_ *store.Store, err error) {
	if c.KeyFile != "" {
		if key, err = textfile.ReadSecret(c.KeyFile); err != nil {
			return nil, err
		}
	}
	backup, err := store.Open(ctx, store.Options{Location: c.File, Key: key, ReadOnly: true})
	switch {
	case errors.Is(err, store.ErrKeyUnneeded):
		return store.Open(ctx, store.Options{Location: c.File, ReadOnly: true})
	case !errors.Is(err, store.ErrKeyNeeded) && !errors.Is(err, store.ErrWrongKey):
		return backup, err
	case c.KeyFile != "":
		return nil, fmt.Errorf("%w; --key-file must hold the key of the store that the backup was taken from", err)
	}
	return nil, fmt.Errorf("%w; name the backup's key with --key-file", err)
}

func warnOfRewoundSequences(ctx context.Context, restored *store.Store) error {
	accounts, err := restored.Accounts(ctx)
	if slices.ContainsFunc(accounts, func(a store.Account) bool { return a.OTP }) {
		fmt.Fprintln(os.Stderr, "warning: one-time passwords used since the backup work again; "+
			"have the accounts that `amqp-gw sacred accounts list` shows with OTP begin a new sequence")
	}
	return err
}
