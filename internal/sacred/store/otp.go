package store

import (
	"context"
	"crypto/rand"
	"database/sql"
)

// errOTPUsed means that another login has moved the sequence on.
const errOTPUsed Refusal = "the one-time password has been used"

// AdvanceOTP replaces the state of the account's sequence, if that still is from.
func (s *Store) AdvanceOTP(ctx context.Context, grant Grant, from, to string) error {
	// Sealing is not repeatable, so the states are compared here, while the row is held.
	return s.change(ctx, grant, func(tx *sql.Tx, _ int64) error {
		var sealed []byte
		if err := tx.QueryRowContext(ctx, `SELECT otp FROM sacred_accounts WHERE id = $1`, grant.account).Scan(&sealed); err != nil {
			return err
		}
		current, err := s.openOTP(sealed, grant.account, grant.name)
		if err != nil {
			return err
		}
		if current != from {
			return errOTPUsed
		}
		_, err = tx.ExecContext(ctx, `UPDATE sacred_accounts SET otp = $2 WHERE id = $1`, grant.account, s.sealOTP(to, grant.account, grant.name))
		return err
	})
}

// sealOTP gives NULL for no sequence.
func (s *Store) sealOTP(state, account, name string) []byte {
	if state == "" {
		return nil
	}
	return s.sealer.seal([]byte(state), otpPlace(account, name))
}

func (s *Store) openOTP(sealed []byte, account, name string) (string, error) {
	if sealed == nil {
		return "", nil
	}
	state, err := s.sealer.open(sealed, otpPlace(account, name))
	return string(state), err
}

// DecoySecret returns random bytes that are made once, and are the same for all servers of the store.
func (s *Store) DecoySecret(ctx context.Context) ([]byte, error) {
	var sealed []byte
	err := s.retry(ctx, func() error { return s.db.QueryRowContext(ctx, `SELECT secret FROM sacred_store`).Scan(&sealed) })
	if err == nil && sealed == nil {
		err = s.write(ctx, func(tx *sql.Tx) error {
			return tx.QueryRowContext(ctx, `UPDATE sacred_store SET secret = coalesce(secret, $1) RETURNING secret`,
				s.sealer.seal([]byte(rand.Text()), secretPlace)).Scan(&sealed)
		})
	}
	if err != nil {
		return nil, err
	}
	return s.sealer.open(sealed, secretPlace)
}
