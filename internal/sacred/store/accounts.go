package store

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// Account is what an operator sees of one.
type Account struct {
	Name        string    `json:"name"`
	Realm       string    `json:"realm"`
	Locked      bool      `json:"locked"`
	Created     time.Time `json:"created"`
	Credentials int       `json:"credentials"`
	OTP         bool      `json:"otp"` // it has a sequence of one-time passwords
}

// Grant is the right to one account that a login confers. It lapses when the account is
// removed, locked or given a new secret, and never passes to a new account of the same name.
type Grant struct {
	account    string
	name       string
	generation int64
}

// NewAccount describes an account to create.
type NewAccount struct {
	Name, Realm string
	Verifier    []byte // empty for no password
	OTP         string // empty for no one-time passwords
	// Invitation, unless empty, must be valid. It is used up only if the account is created.
	Invitation string
}

// Invite mints a token that creates one account within lifetime: the account name, or any if name is empty.
func (s *Store) Invite(ctx context.Context, name string, lifetime time.Duration) (string, error) {
	token, now := rand.Text(), s.now()
	err := s.write(ctx, func(tx *sql.Tx) error {
		if _, err := tx.ExecContext(ctx, `DELETE FROM sacred_invitations WHERE expires <= $1`, now.UnixMilli()); err != nil {
			return err
		}
		result, err := tx.ExecContext(ctx, `INSERT INTO sacred_invitations (token_hash, name, expires)
			SELECT $1, $2, $3 WHERE NOT EXISTS (SELECT 1 FROM sacred_accounts WHERE name = $2)`,
			hashToken(token), name, now.Add(lifetime).UnixMilli())
		return changed(result, err, ErrNameTaken)
	})
	return token, err
}

func hashToken(token string) []byte {
	sum := sha256.Sum256([]byte(token))
	return sum[:]
}

// CreateAccount adds an account.
func (s *Store) CreateAccount(ctx context.Context, account NewAccount) error {
	return s.write(ctx, func(tx *sql.Tx) error {
		if err := s.admit(ctx, tx, account); err != nil {
			return err
		}
		id := rand.Text()
		result, err := tx.ExecContext(ctx, `INSERT INTO sacred_accounts (id, name, realm, verifier, otp, created)
			VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT (name) DO NOTHING`,
			id, account.Name, account.Realm, s.sealer.seal(account.Verifier, verifierPlace(id, account.Name)),
			s.sealOTP(account.OTP, id, account.Name), s.now().UnixMilli())
		if err := changed(result, err, ErrNameTaken); err != nil {
			return err
		}
		// A spare invitation would bring the account back once it is removed.
		_, err = tx.ExecContext(ctx, `DELETE FROM sacred_invitations WHERE name = $1`, account.Name)
		return err
	})
}

// admit uses up the invitation. A name that was promised to somebody is open to no other invitation, nor to open signup.
func (s *Store) admit(ctx context.Context, tx *sql.Tx, account NewAccount) error {
	now := s.now().UnixMilli()
	if account.Invitation != "" {
		var invited string
		err := tx.QueryRowContext(ctx, `DELETE FROM sacred_invitations WHERE token_hash = $1 AND expires > $2 AND name IN ('', $3) RETURNING name`,
			hashToken(account.Invitation), now, account.Name).Scan(&invited)
		if err != nil || invited != "" {
			return found(err, ErrBadInvitation)
		}
	}
	var promised bool
	err := tx.QueryRowContext(ctx, `SELECT EXISTS (SELECT 1 FROM sacred_invitations WHERE name = $1 AND expires > $2)`, account.Name, now).Scan(&promised)
	switch {
	case promised:
		return ErrNameTaken
	case err != nil || account.Invitation != "":
		return err
	}
	var accounts int
	err = tx.QueryRowContext(ctx, `SELECT count(*) FROM sacred_accounts`).Scan(&accounts)
	if err == nil && accounts >= maxOpenAccounts {
		return ErrStoreFull
	}
	return err
}

// Secrets are what logins to an account are checked against. Each may be empty.
type Secrets struct {
	Verifier []byte
	OTP      string // the state of its sequence
}

// secretsQuery runs at every login, and takes longer to parse than to answer.
const secretsQuery = `SELECT id, generation, verifier, otp, locked FROM sacred_accounts WHERE name = $1`

func (s *Store) querySecrets(ctx context.Context, name string) *sql.Row {
	if s.secrets != nil {
		return s.secrets.QueryRowContext(ctx, name)
	}
	return s.db.QueryRowContext(ctx, secretsQuery, name)
}

// Secrets returns an account's, and the grant for a client that proves to be its owner.
func (s *Store) Secrets(ctx context.Context, name string) (Secrets, Grant, error) {
	grant := Grant{name: name}
	var verifier, otp []byte
	var locked bool
	err := s.retry(ctx, func() error {
		return s.querySecrets(ctx, name).Scan(&grant.account, &grant.generation, &verifier, &otp, &locked)
	})
	if err != nil {
		return Secrets{}, Grant{}, found(err, ErrNoAccount)
	}
	if locked {
		return Secrets{}, Grant{}, ErrLocked
	}
	var secrets Secrets
	if secrets.Verifier, err = s.sealer.open(verifier, verifierPlace(grant.account, name)); err == nil {
		secrets.OTP, err = s.openOTP(otp, grant.account, name)
	}
	return secrets, grant, err
}

// ChangeSecrets sets those of the two that are not nil. Of the account's grants only the one returned still holds.
func (s *Store) ChangeSecrets(ctx context.Context, grant Grant, verifier []byte, otp *string) (Grant, error) {
	err := s.write(ctx, func(tx *sql.Tx) error {
		result, err := tx.ExecContext(ctx, `UPDATE sacred_accounts SET generation = generation + 1 WHERE id = $1 AND generation = $2`, grant.account, grant.generation)
		if err = changed(result, err, ErrRevoked); err == nil && verifier != nil {
			_, err = tx.ExecContext(ctx, `UPDATE sacred_accounts SET verifier = $2 WHERE id = $1`,
				grant.account, s.sealer.seal(verifier, verifierPlace(grant.account, grant.name)))
		}
		if err == nil && otp != nil {
			_, err = tx.ExecContext(ctx, `UPDATE sacred_accounts SET otp = $2 WHERE id = $1`, grant.account, s.sealOTP(*otp, grant.account, grant.name))
		}
		return err
	})
	if err == nil {
		grant.generation++
	}
	return grant, err
}

// RemoveOwnAccount removes a grant's account and its credentials.
func (s *Store) RemoveOwnAccount(ctx context.Context, grant Grant) error {
	return s.write(ctx, func(tx *sql.Tx) error {
		result, err := tx.ExecContext(ctx, `DELETE FROM sacred_accounts WHERE id = $1 AND generation = $2`, grant.account, grant.generation)
		return changed(result, err, ErrRevoked)
	})
}

// RemoveAccount removes an account and its credentials.
func (s *Store) RemoveAccount(ctx context.Context, name string) error {
	return s.write(ctx, func(tx *sql.Tx) error {
		result, err := tx.ExecContext(ctx, `DELETE FROM sacred_accounts WHERE name = $1`, name)
		return changed(result, err, ErrNoAccount)
	})
}

// SetLocked locks an account, which ends its grants, or unlocks it.
func (s *Store) SetLocked(ctx context.Context, name string, locked bool) error {
	return s.write(ctx, func(tx *sql.Tx) error {
		result, err := tx.ExecContext(ctx, `UPDATE sacred_accounts
			SET locked = $2, generation = generation + CASE WHEN $2 THEN 1 ELSE 0 END WHERE name = $1`, name, locked)
		return changed(result, err, ErrNoAccount)
	})
}

// Reset replaces both of an account's secrets, as a thief may have set either, and ends its grants.
// The verifier is computed for its realm, and either may be empty. Credentials and a lock stay.
func (s *Store) Reset(ctx context.Context, name string, verifier func(realm string) []byte, otp string) error {
	return s.write(ctx, func(tx *sql.Tx) error {
		var id, realm string
		err := tx.QueryRowContext(ctx, `UPDATE sacred_accounts SET generation = generation + 1 WHERE name = $1 RETURNING id, realm`, name).Scan(&id, &realm)
		if err != nil {
			return found(err, ErrNoAccount)
		}
		_, err = tx.ExecContext(ctx, `UPDATE sacred_accounts SET verifier = $2, otp = $3 WHERE id = $1`,
			id, s.sealer.seal(verifier(realm), verifierPlace(id, name)), s.sealOTP(otp, id, name))
		return err
	})
}

// Accounts lists all accounts by name.
func (s *Store) Accounts(ctx context.Context) ([]Account, error) {
	rows, err := s.db.QueryContext(ctx, `SELECT name, realm, locked, created, otp IS NOT NULL,
		(SELECT count(*) FROM sacred_credentials WHERE account = id) FROM sacred_accounts`)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	accounts := []Account{}
	for rows.Next() {
		var account Account
		var created int64
		if err := rows.Scan(&account.Name, &account.Realm, &account.Locked, &created, &account.OTP, &account.Credentials); err != nil {
			return nil, err
		}
		account.Created = time.UnixMilli(created).UTC()
		accounts = append(accounts, account)
	}
	// The databases collate differently.
	slices.SortFunc(accounts, func(a, b Account) int { return strings.Compare(a.Name, b.Name) })
	return accounts, rows.Err()
}

// ErrOtherRealm is wrapped by the error of CheckRealm, unless the database failed.
var ErrOtherRealm = errors.New("change the realm setting back")

// CheckRealm fails if accounts were made for another realm. The realm is part of a verifier, so none of them could log in.
func (s *Store) CheckRealm(ctx context.Context, realm string) error {
	var other string
	err := s.retry(ctx, func() error {
		return s.db.QueryRowContext(ctx, `SELECT realm FROM sacred_accounts WHERE realm <> $1 LIMIT 1`, realm).Scan(&other)
	})
	if errors.Is(err, sql.ErrNoRows) {
		return nil
	}
	if err != nil {
		return err
	}
	return fmt.Errorf("store %s: its passwords work only in the realm %q, not in %q: %w", s.name, other, realm, ErrOtherRealm)
}
