package acme

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"path"
	"path/filepath"

	"github.com/caddyserver/certmagic"

	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

// store is the part of ACME_STORAGE that holds one CA's certificates. A key and its chain share
// a file, which is replaced in one step, so no crash or full disk can leave half of a pair.
type store struct {
	files  *lockedFiles
	folder string
}

func newStore(settings config.ACME) store {
	ca := (&certmagic.ACMEIssuer{CA: settings.Directory}).IssuerKey()
	return store{newLockedFiles(string(settings.Storage)), certmagic.StorageKeys.CertsPrefix(ca)}
}

func (s store) key(name string) string { return path.Join(s.folder, name, "bundle.pem") }

// errUnusable marks a bundle that only a new order can mend.
var errUnusable = errors.New("the certificate cannot be used")

// load returns the stored certificate. Its error is fs.ErrNotExist if there is none.
func (s store) load(name string) (*tls.Certificate, error) {
	bundle, err := s.files.Load(context.Background(), s.key(name))
	if err != nil {
		return nil, err
	}
	certificate, err := parseBundle(name, bundle)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", filepath.Join(s.files.folder, s.key(name)), err)
	}
	return certificate, nil
}

func (s store) save(ctx context.Context, name string, bundle []byte) error {
	return s.files.Store(ctx, s.key(name), bundle)
}

// lock waits until no other gateway is ordering a certificate for the name.
func (s store) lock(ctx context.Context, name string) (unlock func(), _ error) {
	lock := s.key(name)
	if err := s.files.Lock(ctx, lock); err != nil {
		return nil, err
	}
	return func() { _ = s.files.Unlock(ctx, lock) }, nil // It fails only for a lock that is not held.
}

func parseBundle(name string, bundle []byte) (*tls.Certificate, error) {
	certificate, err := tlslayer.ParseKeyPair(bundle, bundle, "")
	if err == nil {
		err = certificate.Leaf.VerifyHostname(name)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errUnusable, err)
	}
	return &certificate, nil
}
