package acme

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
)

const (
	// lookInterval is how often the folder is read again. That finds what a replica or an operator
	// has changed, and keeps to the wall clock on a machine that was suspended.
	lookInterval = time.Minute
	// orderTimeout bounds one order, which takes seconds with a CA in good health.
	orderTimeout = 5 * time.Minute
)

// host is one name of ACME_HOSTS.
type host struct {
	name        string
	log         *zap.Logger
	certificate atomic.Pointer[tls.Certificate] // nil before the first
	failure     atomic.Pointer[Failure]         // nil unless the last attempt failed
	issued      atomic.Uint64
	failed      atomic.Uint64

	cancel  context.CancelFunc
	running sync.WaitGroup
}

// renewalTime leaves a third of the lifetime in which to mend whatever stops a renewal.
func renewalTime(leaf *x509.Certificate) time.Time {
	return leaf.NotAfter.Add(-leaf.NotAfter.Sub(leaf.NotBefore) / 3)
}

// loadStored puts the stored certificate in use, and returns when it is due. That is the zero time if there is none.
func (h *host) loadStored(ca *authority) (due time.Time, _ error) {
	stored, err := ca.store.load(h.name)
	if err != nil {
		return time.Time{}, err
	}
	due = renewalTime(stored.Leaf)
	// One that is due must not displace a later one, from another CA or not yet stored.
	current := h.certificate.Load()
	if current == nil || !current.Leaf.Equal(stored.Leaf) && (time.Now().Before(due) || stored.Leaf.NotAfter.After(current.Leaf.NotAfter)) {
		h.use(stored, "ACME certificate loaded")
	}
	return due, nil
}

func (h *host) use(certificate *tls.Certificate, message string) {
	h.certificate.Store(certificate)
	leaf := certificate.Leaf
	h.log.Info(message, zap.String("serial", leaf.SerialNumber.Text(16)), zap.Time("expires", leaf.NotAfter), zap.Time("renewal", renewalTime(leaf)))
}

// renewer is the state of the goroutine that keeps one host's certificate fresh.
type renewer struct {
	*host
	ca        *authority
	failures  int       // in a row
	notBefore time.Time // of the next attempt
	unsaved   []byte    // a bundle that is in use, and that could not be stored yet
}

func (h *host) maintain(ctx context.Context, ca *authority) {
	r := &renewer{host: h, ca: ca}
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(min(time.Until(r.step(ctx)), lookInterval)):
		}
	}
}

// step does what is due, and returns when there may be more to do.
func (r *renewer) step(ctx context.Context) time.Time {
	if r.unsaved == nil {
		if due, _ := r.loadStored(r.ca); time.Now().Before(due) { // An attempt reports what cannot be loaded.
			r.succeeded()
			return due
		}
	}
	if time.Now().Before(r.notBefore) {
		return r.notBefore
	}
	switch err := r.attempt(ctx); {
	case ctx.Err() != nil:
	case err != nil:
		r.fail(err)
	default:
		r.succeeded()
		r.notBefore = time.Now().Add(pauseAfterSuccess(r.certificate.Load().Leaf))
	}
	return time.Now()
}

// pauseAfterSuccess keeps a fault from starting a flood of orders, as a wrong clock would by making every
// certificate due on arrival. Otherwise it is short, so that a deleted certificate is soon replaced.
func pauseAfterSuccess(leaf *x509.Certificate) time.Duration {
	longest := lookInterval
	if time.Until(renewalTime(leaf)) < lookInterval {
		longest = time.Hour
	}
	return min(time.Until(leaf.NotAfter)/2, longest)
}

func (r *renewer) succeeded() {
	if r.failures > 0 {
		r.failures, r.notBefore = 0, time.Time{}
	}
	r.failure.Store(nil)
}

// attempt orders a certificate, unless a replica has done so by the time that the lock is free.
func (r *renewer) attempt(ctx context.Context) error {
	if err := r.ca.attempts.Acquire(ctx, 1); err != nil {
		return err
	}
	defer r.ca.attempts.Release(1)
	unlock, err := r.ca.store.lock(ctx, r.name)
	if err != nil {
		return storageError{err}
	}
	defer unlock()
	if r.unsaved == nil || time.Now().After(renewalTime(r.certificate.Load().Leaf)) {
		switch due, err := r.loadStored(r.ca); {
		case time.Now().Before(due):
			r.unsaved = nil
			return nil
		case errors.Is(err, errUnusable):
			r.log.Warn("a stored ACME certificate is damaged; ordering a new one", zap.String("reason", err.Error()))
		case err != nil && !errors.Is(err, fs.ErrNotExist):
			return storageError{err}
		}
		if err := r.order(ctx); err != nil {
			return err
		}
	}
	if err := r.ca.store.save(ctx, r.name, r.unsaved); err != nil {
		return storageError{err}
	}
	r.unsaved = nil
	return nil
}

func (r *renewer) order(ctx context.Context) error {
	r.log.Info("ordering an ACME certificate", zap.String("directory", r.ca.settings.Directory))
	ctx, cancel := context.WithTimeout(ctx, orderTimeout)
	defer cancel()
	bundle, err := r.ca.order(ctx, r.name)
	if err != nil {
		return err
	}
	certificate, err := parseBundle(r.name, bundle)
	if err != nil {
		return err
	}
	if expiry := certificate.Leaf.NotAfter; time.Now().After(expiry) {
		return fmt.Errorf("%w: it expired at %s, before it arrived; check this machine's clock", errUnusable, expiry.Format(time.RFC3339))
	}
	r.unsaved = bundle
	r.issued.Add(1)
	r.use(certificate, "ACME certificate issued")
	return nil
}

func (r *renewer) fail(err error) {
	reason, limited := explain(err, r.ca.settings)
	var leaf *x509.Certificate
	if certificate := r.certificate.Load(); certificate != nil {
		leaf = certificate.Leaf
	}
	pause := retryPause(r.failures, limited, leaf)
	r.failures++
	r.notBefore = time.Now().Add(pause)
	r.failed.Add(1)
	r.failure.Store(&Failure{Reason: reason, Retry: r.notBefore})
	fields := []zap.Field{zap.String("reason", reason), zap.Duration("retry_in", pause)}
	switch {
	case leaf == nil:
		r.log.Error("cannot get an ACME certificate", fields...)
	case time.Now().After(leaf.NotAfter):
		r.log.Error("cannot renew an ACME certificate, which has expired", append(fields, zap.Time("expires", leaf.NotAfter))...)
	default:
		r.log.Warn("cannot renew an ACME certificate; the old one stays in use", append(fields, zap.Time("expires", leaf.NotAfter))...)
	}
}

// retryPause doubles with each failure in a row. CAs limit how often an order may fail, Let's Encrypt
// to five an hour, so the pause after such a failure starts longer. A short-lived leaf, which may be nil,
// shortens it so that there are several attempts before the expiry.
func retryPause(earlierFailures int, limited bool, leaf *x509.Certificate) time.Duration {
	first, longest := time.Second, 5*time.Minute
	if limited {
		first, longest = 2*time.Minute, time.Hour
	}
	if leaf != nil {
		longest = min(longest, max(leaf.NotAfter.Sub(leaf.NotBefore)/20, time.Second))
	}
	return min(first<<min(earlierFailures, 16), longest)
}
