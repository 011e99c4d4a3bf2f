package store

import (
	"context"
	"database/sql"
	"errors"
	"slices"
	"strings"
	"time"
)

// Credential is an opaque body under a selector.
type Credential struct {
	Selector string
	// Modified is unique within the account, so it serves as a version.
	Modified time.Time
	Body     []byte
}

// Put stores a credential. It replaces one only if that one's Modified equals the given one's.
func (s *Store) Put(ctx context.Context, grant Grant, credential Credential) error {
	return s.change(ctx, grant, func(tx *sql.Tx, stamp int64) error {
		err := compare(ctx, tx, grant, credential.Selector, &credential.Modified)
		if err != nil && !errors.Is(err, ErrNoCredential) {
			return err
		}
		var others, size int
		err = tx.QueryRowContext(ctx, `SELECT count(*), coalesce(sum(size), 0) FROM sacred_credentials WHERE account = $1 AND selector <> $2`,
			grant.account, credential.Selector).Scan(&others, &size)
		if err != nil {
			return err
		}
		if others >= MaxCredentials || size+len(credential.Body) > MaxAccountBytes {
			return ErrAccountFull
		}
		_, err = tx.ExecContext(ctx, `INSERT INTO sacred_credentials (account, selector, modified, size, body) VALUES ($1, $2, $3, $4, $5)
			ON CONFLICT (account, selector) DO UPDATE SET modified = excluded.modified, size = excluded.size, body = excluded.body`,
			grant.account, credential.Selector, stamp, len(credential.Body),
			s.sealer.seal(credential.Body, credentialPlace(grant.account, credential.Selector)))
		return err
	})
}

// Delete removes a credential: if modified is not nil, only that version of it.
func (s *Store) Delete(ctx context.Context, grant Grant, selector string, modified *time.Time) error {
	return s.change(ctx, grant, func(tx *sql.Tx, _ int64) error {
		if err := compare(ctx, tx, grant, selector, modified); err != nil {
			return err
		}
		_, err := tx.ExecContext(ctx, `DELETE FROM sacred_credentials WHERE account = $1 AND selector = $2`, grant.account, selector)
		return err
	})
}

// DeleteAll removes whatever credentials an account has.
func (s *Store) DeleteAll(ctx context.Context, grant Grant) error {
	return s.change(ctx, grant, func(tx *sql.Tx, _ int64) error {
		_, err := tx.ExecContext(ctx, `DELETE FROM sacred_credentials WHERE account = $1`, grant.account)
		return err
	})
}

// change runs work while it holds the account's row, so changes to one account take turns across
// all servers. The stamp is the time, moved past every earlier stamp: it neither repeats within
// a millisecond nor follows a clock that is set back.
func (s *Store) change(ctx context.Context, grant Grant, work func(tx *sql.Tx, stamp int64) error) error {
	return s.write(ctx, func(tx *sql.Tx) error {
		var stamp int64
		err := tx.QueryRowContext(ctx, `UPDATE sacred_accounts SET last_stamp = CASE WHEN last_stamp < $3 THEN $3 ELSE last_stamp + 1 END
			WHERE id = $1 AND generation = $2 RETURNING last_stamp`, grant.account, grant.generation, s.now().UnixMilli()).Scan(&stamp)
		if err != nil {
			return found(err, ErrRevoked)
		}
		return work(tx, stamp)
	})
}

func compare(ctx context.Context, tx *sql.Tx, grant Grant, selector string, expected *time.Time) error {
	var modified int64
	err := tx.QueryRowContext(ctx, `SELECT modified FROM sacred_credentials WHERE account = $1 AND selector = $2`, grant.account, selector).Scan(&modified)
	if err == nil && expected != nil && !expected.Equal(time.UnixMilli(modified)) {
		return ErrStale
	}
	return found(err, ErrNoCredential)
}

// Get returns the credential under selector, or for an empty selector all of them in order.
// Finding none is ErrNoCredential.
func (s *Store) Get(ctx context.Context, grant Grant, selector string) ([]Credential, error) {
	var credentials []Credential
	err := s.read(ctx, func(tx *sql.Tx) error {
		credentials = nil
		err := tx.QueryRowContext(ctx, `SELECT 1 FROM sacred_accounts WHERE id = $1 AND generation = $2`, grant.account, grant.generation).Scan(new(int))
		if err != nil {
			return found(err, ErrRevoked)
		}
		rows, err := tx.QueryContext(ctx, `SELECT selector, modified, body FROM sacred_credentials WHERE account = $1 AND $2 IN ('', selector)`, grant.account, selector)
		if err != nil {
			return err
		}
		defer rows.Close()
		for rows.Next() {
			var credential Credential
			var modified int64
			if err := rows.Scan(&credential.Selector, &modified, &credential.Body); err != nil {
				return err
			}
			credential.Modified = time.UnixMilli(modified).UTC()
			if credential.Body, err = s.sealer.open(credential.Body, credentialPlace(grant.account, credential.Selector)); err != nil {
				return err
			}
			credentials = append(credentials, credential)
		}
		return rows.Err()
	})
	if err != nil {
		return nil, err
	}
	if len(credentials) == 0 {
		return nil, ErrNoCredential
	}
	slices.SortFunc(credentials, func(a, b Credential) int { return strings.Compare(a.Selector, b.Selector) })
	return credentials, nil
}
