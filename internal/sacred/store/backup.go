package store

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// Backup writes one moment of the store to a new SQLite file, while others go on using it.
// The file is itself a store, under the same key. It appears whole or not at all.
func (s *Store) Backup(ctx context.Context, path string) error {
	if _, err := os.Lstat(path); err == nil {
		return fmt.Errorf("%s exists already: name a new file", path)
	}
	partial := path + ".partial-" + rand.Text()
	defer os.Remove(partial)
	backup, err := Open(ctx, Options{Location: partial, Key: s.key, Create: true})
	if err != nil {
		return err
	}
	if err = backup.Restore(ctx, s); err == nil {
		_, err = backup.db.ExecContext(ctx, `PRAGMA wal_checkpoint(TRUNCATE)`) // Close would not report a full disk
	}
	if err = errors.Join(err, backup.Close()); err != nil {
		return err
	}
	if err := os.Rename(partial, path); err != nil {
		return err
	}
	if folder, err := os.Open(filepath.Dir(path)); err == nil {
		_ = folder.Sync() // not every system can sync a folder
		folder.Close()
	}
	return nil
}

// Restore copies all of source into s, which must have no accounts. Their databases and keys may differ.
func (s *Store) Restore(ctx context.Context, source *Store) error {
	return source.read(ctx, func(from *sql.Tx) error {
		if err := source.checkVersion(ctx, from); err != nil {
			return err
		}
		return s.write(ctx, func(to *sql.Tx) error {
			var accounts int
			if err := to.QueryRowContext(ctx, `SELECT count(*) FROM sacred_accounts`).Scan(&accounts); err != nil {
				return err
			}
			if accounts > 0 {
				return fmt.Errorf("store %s has accounts already: restore into a new store", s.name)
			}
			c := copier{from, to, source.sealer, s.sealer, source.version}
			for _, table := range []func(context.Context) error{c.secret, c.accounts, c.credentials, c.invitations} {
				if err := table(ctx); err != nil {
					return err
				}
			}
			return nil
		})
	})
}

type copier struct {
	from, to       *sql.Tx
	oldKey, newKey sealer
	version        int // of the source
}

// otpVersion is the version of the schema that brought one-time passwords and the secret for their decoys.
const otpVersion = 2

func (c copier) each(ctx context.Context, query string, copyRow func(*sql.Rows) error) error {
	rows, err := c.from.QueryContext(ctx, query)
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		if err := copyRow(rows); err != nil {
			return err
		}
	}
	return rows.Err()
}

func (c copier) reseal(sealed []byte, at place) ([]byte, error) {
	value, err := c.oldKey.open(sealed, at)
	return c.newKey.seal(value, at), err
}

func (c copier) secret(ctx context.Context) error {
	if c.version < otpVersion {
		return nil
	}
	return c.each(ctx, `SELECT secret FROM sacred_store WHERE secret IS NOT NULL`, func(row *sql.Rows) error {
		var secret []byte
		if err := row.Scan(&secret); err != nil {
			return err
		}
		secret, err := c.reseal(secret, secretPlace)
		if err == nil {
			_, err = c.to.ExecContext(ctx, `UPDATE sacred_store SET secret = $1`, secret)
		}
		return err
	})
}

func (c copier) accounts(ctx context.Context) error {
	const columns = `id, name, realm, verifier, otp, locked, generation, created, last_stamp`
	stored := columns
	if c.version < otpVersion {
		stored = strings.Replace(columns, "otp", "NULL", 1)
	}
	return c.each(ctx, `SELECT `+stored+` FROM sacred_accounts`, func(row *sql.Rows) error {
		var id, name, realm string
		var verifier, otp []byte
		var locked bool
		var generation, created, lastStamp int64
		if err := row.Scan(&id, &name, &realm, &verifier, &otp, &locked, &generation, &created, &lastStamp); err != nil {
			return err
		}
		verifier, err := c.reseal(verifier, verifierPlace(id, name))
		if err == nil && otp != nil {
			otp, err = c.reseal(otp, otpPlace(id, name))
		}
		if err != nil {
			return fmt.Errorf("account %q: %w", name, err)
		}
		_, err = c.to.ExecContext(ctx, `INSERT INTO sacred_accounts (`+columns+`) VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9)`,
			id, name, realm, verifier, otp, locked, generation, created, lastStamp)
		return err
	})
}

func (c copier) credentials(ctx context.Context) error {
	const columns = `account, selector, modified, size, body`
	return c.each(ctx, `SELECT `+columns+` FROM sacred_credentials`, func(row *sql.Rows) error {
		var account, selector string
		var modified, size int64
		var body []byte
		if err := row.Scan(&account, &selector, &modified, &size, &body); err != nil {
			return err
		}
		body, err := c.reseal(body, credentialPlace(account, selector))
		if err != nil {
			return fmt.Errorf("credential %q: %w", selector, err)
		}
		_, err = c.to.ExecContext(ctx, `INSERT INTO sacred_credentials (`+columns+`) VALUES ($1, $2, $3, $4, $5)`, account, selector, modified, size, body)
		return err
	})
}

func (c copier) invitations(ctx context.Context) error {
	const columns = `token_hash, name, expires`
	return c.each(ctx, `SELECT `+columns+` FROM sacred_invitations`, func(row *sql.Rows) error {
		var hash []byte
		var name string
		var expires int64
		if err := row.Scan(&hash, &name, &expires); err != nil {
			return err
		}
		_, err := c.to.ExecContext(ctx, `INSERT INTO sacred_invitations (`+columns+`) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING`, hash, name, expires)
		return err
	})
}
