package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
)

// migration takes the schema one version on, in SQL that both databases read.
type migration []string

// migrations[n] leads from version n to n+1. Append only: stores in the field have run the rest.
// A new table or column also needs its line in backup.go, which must still read the older versions. Times are Unix milliseconds.
var migrations = []migration{{
	`CREATE TABLE sacred_store (
		version   BIGINT NOT NULL,
		key_check BYTEA
	)`,
	`CREATE TABLE sacred_accounts (
		id         TEXT PRIMARY KEY,
		name       TEXT NOT NULL UNIQUE,
		realm      TEXT NOT NULL,
		verifier   BYTEA NOT NULL,
		locked     BOOLEAN NOT NULL DEFAULT FALSE,
		generation BIGINT NOT NULL DEFAULT 0,
		created    BIGINT NOT NULL,
		last_stamp BIGINT NOT NULL DEFAULT 0
	)`,
	`CREATE TABLE sacred_credentials (
		account  TEXT NOT NULL REFERENCES sacred_accounts (id) ON DELETE CASCADE,
		selector TEXT NOT NULL,
		modified BIGINT NOT NULL,
		size     BIGINT NOT NULL,
		body     BYTEA NOT NULL,
		PRIMARY KEY (account, selector)
	)`,
	`CREATE TABLE sacred_invitations (
		token_hash BYTEA PRIMARY KEY,
		name       TEXT NOT NULL,
		expires    BIGINT NOT NULL
	)`,
}, {
	// Tables are altered in the order in which writers lock them.
	`ALTER TABLE sacred_store ADD COLUMN secret BYTEA`,
	`ALTER TABLE sacred_accounts ADD COLUMN otp BYTEA`,
}}

func (s *Store) migrate(ctx context.Context, steps []migration, create bool) error {
	var version int
	inspect := func(tx *sql.Tx) (err error) {
		if version, err = s.inspect(ctx, tx); err == nil && version == 0 && !create {
			return ErrNoStore
		}
		return err
	}
	if err := s.read(ctx, inspect); err != nil || version == s.version {
		return err
	}
	return s.writeAnyVersion(ctx, func(tx *sql.Tx) error {
		if err := execAll(ctx, tx, s.dialect.beforeMigration); err != nil {
			return err
		}
		if err := inspect(tx); err != nil { // another process may have been faster
			return err
		}
		for i, step := range steps[version:] {
			if err := execAll(ctx, tx, step); err != nil {
				return fmt.Errorf("migrating to schema version %d: %w", version+i+1, err)
			}
		}
		if version == 0 {
			_, err := tx.ExecContext(ctx, `INSERT INTO sacred_store (version, key_check) VALUES ($1, $2)`, s.version, s.sealer.keyCheck())
			return err
		}
		_, err := tx.ExecContext(ctx, `UPDATE sacred_store SET version = $1`, s.version)
		return err
	})
}

// keepVersion takes the store at the version that it has.
func (s *Store) keepVersion(ctx context.Context) error {
	return s.read(ctx, func(tx *sql.Tx) error {
		version, err := s.inspect(ctx, tx)
		if err == nil && version == 0 {
			return ErrNoStore
		}
		if err == nil {
			s.version = version
		}
		return err
	})
}

// inspect returns the schema's version, 0 for an empty database, if this program and key can use it.
func (s *Store) inspect(ctx context.Context, tx *sql.Tx) (int, error) {
	var ours, others, version int
	if err := tx.QueryRowContext(ctx, s.dialect.countTables).Scan(&ours, &others); err != nil {
		return 0, err
	}
	if ours == 0 && others > 0 {
		return 0, errors.New("the file is another program's database: name a new file")
	}
	if ours == 0 {
		return 0, nil
	}
	if err := tx.QueryRowContext(ctx, `SELECT version FROM sacred_store`).Scan(&version); err != nil {
		return 0, err
	}
	if version < 1 || version > s.version {
		return 0, s.versionError(version)
	}
	var keyCheck []byte
	if err := tx.QueryRowContext(ctx, `SELECT key_check FROM sacred_store`).Scan(&keyCheck); err != nil {
		return 0, err
	}
	return version, s.sealer.verify(keyCheck)
}

func (s *Store) checkVersion(ctx context.Context, tx *sql.Tx) error {
	var version int
	err := tx.QueryRowContext(ctx, `SELECT version FROM sacred_store`).Scan(&version)
	if err == nil && version != s.version {
		return s.versionError(version)
	}
	return err
}

func (s *Store) versionError(version int) error {
	if version < 1 {
		return fmt.Errorf("its schema is version %d, which no amqp-gw has written: restore a backup", version)
	}
	if version < s.version {
		return fmt.Errorf("its schema has gone back to version %d, as after a restore of the database: start the server again to migrate it", version)
	}
	return fmt.Errorf("its schema is version %d, and this amqp-gw knows versions up to %d: upgrade amqp-gw", version, s.version)
}
