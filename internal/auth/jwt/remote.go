package jwt

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/textfile"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

const (
	maxDocumentBytes = 1 << 20
	maxRedirects     = 3
	maxBearerBytes   = 64 << 10

	fetchTimeout  = 5 * time.Second
	fetchInterval = 5 * time.Second // the least between two fetches, whatever clients send
	keysFreshFor  = 5 * time.Minute
	keysUsableFor = time.Hour // while the issuer cannot be reached
)

// An Observer is told what fetches find that no login would show. It hears of each thing once, until that changes.
type Observer interface {
	KeySkipped(issuer string, key SkippedKey)
	// Fetched gets nil when a fetch works again.
	Fetched(issuer string, problem error)
}

// remoteKeys are an issuer's published keys, fetched when logins need them.
type remoteKeys struct {
	issuer, keysURL string
	bearerFile      string
	observer        Observer
	client          *http.Client
	roots           *x509.CertPool
	plainHTTP       bool // the operator chose HTTP on loopback

	mu       sync.Mutex
	set      KeySet
	failing  bool          // as the observer last heard
	fetched  time.Time     // the last success
	tried    time.Time     // the end of the last fetch
	err      error         // of the last fetch
	fetching chan struct{} // closed when the fetch in progress ends
}

func newRemoteKeys(options config.JWT, roots *tlslayer.Trust, observer Observer) (*remoteKeys, error) {
	first := cmp.Or(options.KeysURL, options.Issuer)
	r := &remoteKeys{issuer: options.Issuer, keysURL: options.KeysURL, bearerFile: string(options.BearerFile), observer: observer}
	r.plainHTTP = strings.HasPrefix(first, "http://")
	if err := r.checkURL(first); err != nil {
		return nil, fmt.Errorf("cannot fetch keys: %w; give an https:// URL or a file for them", err)
	}
	tlsConfig := tlslayer.ClientConfig("", roots, nil) // The transport sets the name.
	r.roots = tlsConfig.RootCAs
	r.client = &http.Client{
		Transport: &http.Transport{Proxy: http.ProxyFromEnvironment, TLSClientConfig: tlsConfig, TLSHandshakeTimeout: fetchTimeout, DisableKeepAlives: true},
		CheckRedirect: func(request *http.Request, earlier []*http.Request) error {
			if len(earlier) > maxRedirects {
				return errors.New("too many redirects")
			}
			// The library would take the bearer token along to another port, or to a subdomain.
			if first := earlier[0].URL; request.URL.Scheme != first.Scheme || request.URL.Host != first.Host {
				request.Header.Del("Authorization")
			}
			return r.checkURL(request.URL.String())
		},
	}
	return r, nil
}

func (r *remoteKeys) checkURL(text string) error {
	u, err := url.Parse(text)
	if err != nil || u.User != nil {
		return errors.New("the URL is malformed or holds a password")
	}
	address, _ := netip.ParseAddr(u.Hostname())
	loopback := address.IsLoopback() || u.Hostname() == "localhost"
	if (u.Scheme == "https" && u.Hostname() != "") || (u.Scheme == "http" && loopback && r.plainHTTP) {
		return nil
	}
	return fmt.Errorf("%.200q is not an https:// URL", text)
}

// takeOver starts with the keys that old, which may be nil, has fetched from the same place
// under the same trust. They are renewed at the next login.
func (r *remoteKeys) takeOver(old *remoteKeys) {
	if old == nil || r.issuer != old.issuer || r.keysURL != old.keysURL || !r.roots.Equal(old.roots) {
		return
	}
	old.mu.Lock()
	defer old.mu.Unlock()
	r.set, r.fetched, r.failing = old.set, old.fetched, old.failing
}

// cached returns the keys at hand, and has old ones renewed in the background.
func (r *remoteKeys) cached() []signingKey {
	r.mu.Lock()
	defer r.mu.Unlock()
	age := time.Since(r.fetched)
	if age > keysUsableFor {
		return nil
	}
	if age > keysFreshFor || r.tried.IsZero() {
		r.startFetch()
	}
	return r.set.keys
}

// refreshed returns the result of a fetch that is at most fetchInterval old.
func (r *remoteKeys) refreshed(ctx context.Context) ([]signingKey, error) {
	r.mu.Lock()
	r.startFetch()
	fetching := r.fetching
	r.mu.Unlock()
	if fetching != nil {
		select {
		case <-fetching:
		case <-ctx.Done():
			return nil, fmt.Errorf("%w: waiting for the issuer's keys: %w", auth.ErrUnavailable, ctx.Err())
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.set.keys, r.err
}

// startFetch needs r.mu. The fetch serves every client, so none of them can cancel it.
func (r *remoteKeys) startFetch() {
	if r.fetching != nil || time.Since(r.tried) < fetchInterval {
		return
	}
	r.fetching = make(chan struct{})
	go func() {
		set, err := r.fetch()
		r.mu.Lock()
		defer r.mu.Unlock()
		r.tried, r.err = time.Now(), err
		if err == nil || errors.Is(err, errNoKeys) { // an issuer may withdraw every key
			for _, key := range set.skipped {
				if !slices.Contains(r.set.skipped, key) {
					r.observer.KeySkipped(r.issuer, key)
				}
			}
			r.set, r.fetched = set, r.tried
		}
		if r.failing != (err != nil) {
			r.failing = err != nil
			r.observer.Fetched(r.issuer, err)
		}
		close(r.fetching)
		r.fetching = nil
	}()
}

func (r *remoteKeys) fetch() (KeySet, error) {
	ctx, cancel := context.WithTimeout(context.Background(), fetchTimeout)
	defer cancel()
	keysURL := r.keysURL
	if keysURL == "" {
		var err error
		if keysURL, err = r.discover(ctx); err != nil {
			return KeySet{}, err
		}
	}
	document, err := r.get(ctx, keysURL)
	if err != nil {
		return KeySet{}, err
	}
	set, err := parseKeys(document)
	if err != nil {
		err = fmt.Errorf("%w: %q %w", auth.ErrMisconfigured, keysURL, err)
	}
	return set, err
}

// discover follows OpenID Connect Discovery section 4.
func (r *remoteKeys) discover(ctx context.Context) (keysURL string, err error) {
	location := strings.TrimSuffix(r.issuer, "/") + "/.well-known/openid-configuration"
	document, err := r.get(ctx, location)
	if err != nil {
		return "", err
	}
	var provider struct {
		Issuer  string `json:"issuer"`
		KeysURL string `json:"jwks_uri"`
	}
	if err := json.Unmarshal(document, &provider); err != nil {
		return "", fmt.Errorf("%w: %q is not an OpenID configuration", auth.ErrMisconfigured, location)
	}
	if provider.Issuer != r.issuer {
		return "", fmt.Errorf("%w: the issuer calls itself %.200q, not %q", auth.ErrMisconfigured, provider.Issuer, r.issuer)
	}
	if err := r.checkURL(provider.KeysURL); err != nil {
		return "", fmt.Errorf("%w: the issuer's jwks_uri: %w", auth.ErrMisconfigured, err)
	}
	return provider.KeysURL, nil
}

func (r *remoteKeys) get(ctx context.Context, location string) ([]byte, error) {
	fail := func(kind, cause error) ([]byte, error) {
		return nil, fmt.Errorf("%w: fetching %q: %w", kind, location, cause)
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, location, nil)
	if err != nil {
		return fail(auth.ErrMisconfigured, err)
	}
	if r.bearerFile != "" {
		bearer, err := readBearer(r.bearerFile) // anew each time, as Kubernetes replaces it before it expires
		if err != nil {
			return fail(auth.ErrUnavailable, fmt.Errorf("JWT_BEARER_FILE: %w", err))
		}
		request.Header.Set("Authorization", "Bearer "+bearer)
	}
	response, err := r.client.Do(request)
	if errors.As(err, new(*tls.CertificateVerificationError)) {
		return fail(auth.ErrMisconfigured, errors.Unwrap(err))
	}
	if err != nil {
		return fail(auth.ErrUnavailable, errors.Unwrap(err))
	}
	defer response.Body.Close()
	switch status := response.StatusCode; {
	case status >= http.StatusInternalServerError, status == http.StatusTooManyRequests:
		return fail(auth.ErrUnavailable, fmt.Errorf("HTTP status %d", status))
	case status == http.StatusUnauthorized, status == http.StatusForbidden:
		return fail(auth.ErrMisconfigured, fmt.Errorf("HTTP status %d; JWT_BEARER_FILE must hold a token that may read this", status))
	case status != http.StatusOK:
		return fail(auth.ErrMisconfigured, fmt.Errorf("HTTP status %d", status))
	}
	document, err := io.ReadAll(io.LimitReader(response.Body, maxDocumentBytes+1))
	if err != nil {
		return fail(auth.ErrUnavailable, err)
	}
	if len(document) > maxDocumentBytes {
		return fail(auth.ErrMisconfigured, errors.New("larger than the limit of 1 MiB"))
	}
	return document, nil
}

var bearerToken = regexp.MustCompile(`^[!-~]+$`)

// readBearer does not quote a path that leads nowhere: it may be the token itself.
func readBearer(path string) (string, error) {
	if _, err := os.Stat(path); err != nil {
		return "", fmt.Errorf("%w; give the path of a file that holds the token", errors.Unwrap(err))
	}
	text, err := textfile.Read(path, maxBearerBytes)
	if text = strings.TrimSpace(text); err == nil && !bearerToken.MatchString(text) {
		err = fmt.Errorf("%s: must hold one token and nothing else, in ASCII without spaces", path)
	}
	return text, err
}
