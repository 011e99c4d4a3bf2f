package store

import (
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"strings"

	"golang.org/x/crypto/chacha20poly1305"
)

const minKeyLength = 32

// Errors of Open, for a key that does not fit the store.
var (
	ErrKeyNeeded   = errors.New("it is encrypted, and no key is set")
	ErrWrongKey    = errors.New("it is encrypted under another key")
	ErrKeyUnneeded = errors.New("it is not encrypted, but a key is set")
)

// sealer encrypts values at rest. Without a key it passes them through.
type sealer struct{ aead cipher.AEAD }

// place names where a value belongs, so that it cannot be moved to another row.
type place []string

func (p place) bytes() []byte { return []byte(strings.Join(p, "\x00")) }

func verifierPlace(account, name string) place       { return place{"verifier", account, name} }
func credentialPlace(account, selector string) place { return place{"credential", account, selector} }
func otpPlace(account, name string) place            { return place{"OTP state", account, name} }

var keyCheckPlace, secretPlace = place{"key check"}, place{"secret"}

// CheckKey reports whether key can be an Options.Key.
func CheckKey(key string) error {
	if key != "" && len(strings.TrimSpace(key)) < minKeyLength {
		return errors.New("the store's key is shorter than 32 characters: make one with `openssl rand -base64 32`")
	}
	return nil
}

func newSealer(key string) (sealer, error) {
	if err := CheckKey(key); err != nil || key == "" {
		return sealer{}, err
	}
	derived, err := hkdf.Key(sha256.New, []byte(strings.TrimSpace(key)), nil, "amqp-gw sacred store", chacha20poly1305.KeySize)
	if err != nil {
		return sealer{}, err
	}
	aead, err := chacha20poly1305.NewX(derived)
	return sealer{aead}, err
}

func (s sealer) seal(value []byte, at place) []byte {
	if s.aead == nil {
		return append([]byte{}, value...) // the drivers write nil as NULL
	}
	nonce := make([]byte, s.aead.NonceSize())
	rand.Read(nonce)
	return s.aead.Seal(nonce, nonce, value, at.bytes())
}

func (s sealer) open(sealed []byte, at place) ([]byte, error) {
	if s.aead == nil {
		return sealed, nil
	}
	if size := s.aead.NonceSize(); len(sealed) >= size {
		if value, err := s.aead.Open(nil, sealed[:size], sealed[size:], at.bytes()); err == nil {
			return value, nil
		}
	}
	return nil, errors.New("a stored " + at[0] + " does not decrypt: the database was damaged or edited")
}

func (s sealer) keyCheck() []byte { return s.seal(nil, keyCheckPlace) }

func (s sealer) verify(keyCheck []byte) error {
	switch encrypted := len(keyCheck) > 0; {
	case encrypted && s.aead == nil:
		return ErrKeyNeeded
	case !encrypted && s.aead != nil:
		return ErrKeyUnneeded
	}
	if _, err := s.open(keyCheck, keyCheckPlace); err != nil {
		return ErrWrongKey
	}
	return nil
}
