// Package loader reads the files that settings name, and collects what is wrong with them.
package loader

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/config/setting"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

// A Loader serves one start, reload or check. Its zero value is ready for use.
type Loader struct {
	// Origin is that of the route being loaded, so that a finding names the line where the user wrote it.
	Origin   config.Origin
	Problems []error
	Warnings []string

	trusts   Files[*tlslayer.Trust]
	keyPairs Files[*keyPair]
	triedCAs []*tlslayer.Trust
}

// Check notes a problem with a setting, and reports whether there was none.
func (l *Loader) Check(name setting.Name, problem error) bool {
	if problem != nil {
		l.Problems = append(l.Problems, l.Origin.Problem(name, problem))
	}
	return problem == nil
}

// Warn notes findings about a setting that do not stop a start.
func (l *Loader) Warn(name setting.Name, warnings ...string) {
	for _, warning := range warnings {
		l.Warnings = append(l.Warnings, l.Origin.Name(name)+": "+warning)
	}
}

// Err returns every problem so far, one a line, or nil.
func (l *Loader) Err() error { return errors.Join(l.Problems...) }

// keyPair is a certificate that has been through a handshake, and what is left out of its chain.
type keyPair struct {
	certificate tls.Certificate
	warnings    []string
}

// KeyPair loads a certificate that the gateway shows to a server. It returns nil if no file is named, or it is faulty.
func (l *Loader) KeyPair(name setting.Name, certFile, keyFile config.Path, password config.Secret) *tls.Certificate {
	return l.keyPair(name, certFile, keyFile, password, x509.ExtKeyUsageClientAuth)
}

func (l *Loader) keyPair(name setting.Name, certFile, keyFile config.Path, password config.Secret, usage x509.ExtKeyUsage) *tls.Certificate {
	if certFile == "" {
		return nil
	}
	pair, err := l.keyPairs.Load(key(string(certFile), string(keyFile), string(password)), func(string) (*keyPair, error) {
		certificate, warnings, err := tlslayer.LoadKeyPairWithWarnings(string(certFile), string(keyFile), string(password))
		if err != nil {
			return nil, err
		}
		if err := tryKeyPair(certificate); err != nil {
			return nil, fmt.Errorf("%s: %w", certFile, err)
		}
		return &keyPair{certificate, warnings}, nil
	})
	if !l.Check(name, err) {
		return nil
	}
	l.Warn(name, slices.Concat(tlslayer.ExpiryWarnings(pair.certificate, time.Now()), pair.warnings, reviewChain(chainOf(pair.certificate), usage))...)
	return &pair.certificate
}

// Certificates returns those of TLS_CERT that could be loaded.
func (l *Loader) Certificates(settings config.TLS) (certificates []tls.Certificate) {
	for i, certFile := range settings.Cert {
		if certificate := l.keyPair(setting.TLSCert, certFile, settings.KeyFor(i), settings.KeyPassword, x509.ExtKeyUsageServerAuth); certificate != nil {
			certificates = append(certificates, *certificate)
		}
	}
	return certificates
}

// Trust returns nil if no file is named, or one is faulty. The revocation lists are those of TLS_CRL.
func (l *Loader) Trust(name setting.Name, caFile config.Path, crlFiles ...string) *tlslayer.Trust {
	if caFile == "" {
		return nil
	}
	load := func(crlFiles ...string) (*tlslayer.Trust, error) {
		return l.trusts.Load(key(string(caFile), key(crlFiles...)), func(string) (*tlslayer.Trust, error) {
			return tlslayer.LoadTrust(string(caFile), crlFiles...)
		})
	}
	// The CAs are loaded alone first, so that what only the lists add is reported under their own setting.
	trust, err := load()
	if !l.Check(name, err) {
		return nil
	}
	now := time.Now()
	ofCAs := trust.Warnings(now)
	l.Warn(name, ofCAs...)
	if trust, err = load(crlFiles...); l.Check(setting.TLSCRL, err) {
		l.Warn(setting.TLSCRL, slices.DeleteFunc(trust.Warnings(now), func(warning string) bool { return slices.Contains(ofCAs, warning) })...)
	}
	return trust
}

func key(parts ...string) string { return strings.Join(parts, "\x00") }

// Files holds the files of one kind that have been read, so that routes which name the same one share it.
type Files[T comparable] struct{ byPath map[string]file[T] }

type file[T comparable] struct {
	content T
	err     error
}

// Load returns what read gives for a path. It calls read only the first time.
func (f *Files[T]) Load(path string, read func(path string) (T, error)) (T, error) {
	loaded, known := f.byPath[path]
	if !known {
		if f.byPath == nil {
			f.byPath = map[string]file[T]{}
		}
		loaded.content, loaded.err = read(path)
		f.byPath[path] = loaded
	}
	return loaded.content, loaded.err
}
