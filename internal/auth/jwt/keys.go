package jwt

import (
	"bytes"
	"cmp"
	"context"
	"crypto"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/textfile"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

const (
	maxDocumentBytes = 1 << 20
	maxKeys          = 100
	minRSABits       = 2048
	maxRedirects     = 3

	fetchTimeout  = 5 * time.Second
	fetchInterval = 5 * time.Second // the least between two fetches, whatever clients send
	keysFreshFor  = 5 * time.Minute
	keysUsableFor = time.Hour // while the issuer cannot be reached
)

type signingKey struct {
	jose.JSONWebKey
	thumbprint string
}

// KeyFile is the content of a JWT_JWKS_FILE.
type KeyFile struct{ keys []signingKey }

func loadKeys(path string) (*KeyFile, error) {
	text, err := textfile.Read(path, maxDocumentBytes)
	if err != nil {
		return nil, err
	}
	keys, err := parseKeys([]byte(text))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return &KeyFile{keys}, nil
}

// parseKeys skips keys that it cannot use, as RFC 7517 section 5 asks.
func parseKeys(document []byte) ([]signingKey, error) {
	var set struct{ Keys []json.RawMessage }
	err := json.Unmarshal(document, &set)
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok && syntax.Offset > 0 {
		return nil, fmt.Errorf("is not JSON: line %d: %w", 1+bytes.Count(document[:syntax.Offset-1], []byte("\n")), err)
	}
	if err != nil || set.Keys == nil {
		return nil, errors.New(`is not a JSON Web Key Set; give the issuer's {"keys": [...]} document`)
	}
	if len(set.Keys) > maxKeys {
		return nil, fmt.Errorf("holds more than the limit of %d keys", maxKeys)
	}
	var keys []signingKey
	for _, raw := range set.Keys {
		var key jose.JSONWebKey
		if key.UnmarshalJSON(raw) != nil || (key.Use != "" && key.Use != "sig") {
			continue
		}
		key = key.Public()
		if public, ok := key.Key.(*rsa.PublicKey); !key.Valid() || (ok && public.N.BitLen() < minRSABits) {
			continue
		}
		if thumbprint, err := key.Thumbprint(crypto.SHA256); err == nil {
			keys = append(keys, signingKey{key, string(thumbprint)})
		}
	}
	if len(keys) == 0 {
		return nil, errNoKeys
	}
	return keys, nil
}

var errNoKeys = errors.New("holds no usable signing key: each is damaged, for encryption, or not RSA (2048 bits or more), ECDSA or Ed25519")

// remoteKeys are an issuer's published keys, fetched when logins need them.
type remoteKeys struct {
	issuer, keysURL string
	client          *http.Client
	roots           *x509.CertPool
	plainHTTP       bool // the operator chose HTTP on loopback

	mu       sync.Mutex
	keys     []signingKey
	fetched  time.Time     // the last success
	tried    time.Time     // the end of the last fetch
	err      error         // of the last fetch
	fetching chan struct{} // closed when the fetch in progress ends
}

func newRemoteKeys(options config.JWT, roots *tlslayer.Trust) (*remoteKeys, error) {
	first := cmp.Or(options.KeysURL, options.Issuer)
	r := &remoteKeys{issuer: options.Issuer, keysURL: options.KeysURL, plainHTTP: strings.HasPrefix(first, "http://")}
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
	r.keys, r.fetched = old.keys, old.fetched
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
	return r.keys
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
	return r.keys, r.err
}

// startFetch needs r.mu. The fetch serves every client, so none of them can cancel it.
func (r *remoteKeys) startFetch() {
	if r.fetching != nil || time.Since(r.tried) < fetchInterval {
		return
	}
	r.fetching = make(chan struct{})
	go func() {
		keys, err := r.fetch()
		r.mu.Lock()
		defer r.mu.Unlock()
		r.tried, r.err = time.Now(), err
		if err == nil || errors.Is(err, errNoKeys) { // an issuer may withdraw every key
			r.keys, r.fetched = keys, r.tried
		}
		close(r.fetching)
		r.fetching = nil
	}()
}

func (r *remoteKeys) fetch() ([]signingKey, error) {
	ctx, cancel := context.WithTimeout(context.Background(), fetchTimeout)
	defer cancel()
	keysURL := r.keysURL
	if keysURL == "" {
		var err error
		if keysURL, err = r.discover(ctx); err != nil {
			return nil, err
		}
	}
	document, err := r.get(ctx, keysURL)
	if err != nil {
		return nil, err
	}
	keys, err := parseKeys(document)
	if err != nil {
		return nil, fmt.Errorf("%w: %q %w", auth.ErrMisconfigured, keysURL, err)
	}
	return keys, nil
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
	response, err := r.client.Do(request)
	if errors.As(err, new(*tls.CertificateVerificationError)) {
		return fail(auth.ErrMisconfigured, errors.Unwrap(err))
	}
	if err != nil {
		return fail(auth.ErrUnavailable, errors.Unwrap(err))
	}
	defer response.Body.Close()
	if status := response.StatusCode; status >= http.StatusInternalServerError || status == http.StatusTooManyRequests {
		return fail(auth.ErrUnavailable, fmt.Errorf("HTTP status %d", status))
	} else if status != http.StatusOK {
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
