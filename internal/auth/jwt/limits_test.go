package jwt

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/test/authtest"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

// issuerInMemory serves keys in a synctest bubble.
type issuerInMemory struct {
	keys    string
	delay   time.Duration
	down    atomic.Bool
	fetches atomic.Int64
}

func (i *issuerInMemory) RoundTrip(r *http.Request) (*http.Response, error) {
	if i.fetches.Add(1); i.down.Load() {
		return nil, errors.New("down")
	}
	select {
	case <-time.After(i.delay):
		return &http.Response{StatusCode: http.StatusOK, Body: io.NopCloser(strings.NewReader(i.keys))}, nil
	case <-r.Context().Done():
		return nil, r.Context().Err()
	}
}

func TestLimitsOnTheTimesOfTokens(t *testing.T) {
	issuer := peers.StartIssuer(t)
	keys := issuer.Keys(t)
	stranger := peers.StartIssuer(t).Token(t, "alice", "")
	// Each try gets a good token, and a route that has not fetched its keys yet.
	try := func(name string, limit, far int, words string, try func(site *issuerInMemory, logIn func(token string) error, token string, n int) error) {
		peers.TryLimit(t, name, limit, far, words, peers.InBubble(func(t *testing.T, n int) error {
			site := &issuerInMemory{keys: keys}
			tokens := authtest.Must(load(config.JWT{Issuer: issuer.URL, KeysURL: issuer.URL, Audiences: []string{peers.Audience}}))
			a := authtest.Route(auth.Options{Tokens: tokens})
			tokens.all[0].remote.client.Transport = site
			return try(site, func(token string) error {
				defer synctest.Wait()
				_, err := authtest.Plain(t, a, "", token)
				return err
			}, issuer.Token(t, "alice", fmt.Sprintf(`"exp": %d`, time.Now().Unix()+1e6)), n)
		}))
	}
	try("seconds for a fetch", 5, 3600, auth.ErrUnavailable.Error(), func(site *issuerInMemory, logIn func(string) error, token string, n int) error {
		site.delay = peers.Almost(n)
		return logIn(token)
	})
	fetchesAgain := func(site *issuerInMemory, logIn func(string) error, first, second string, seconds int) error {
		err := logIn(first)
		time.Sleep(peers.Almost(seconds))
		if _ = logIn(second); site.fetches.Load() > 1 {
			return errors.New("fetched again")
		}
		return err
	}
	try("seconds between fetches", 5, 200, "again", func(site *issuerInMemory, logIn func(string) error, token string, n int) error {
		return fetchesAgain(site, logIn, token, stranger, n)
	})
	try("seconds until a renewal", 300, 3000, "again", func(site *issuerInMemory, logIn func(string) error, token string, n int) error {
		return fetchesAgain(site, logIn, token, token, n)
	})
	try("seconds without the issuer", 3600, 86_400, auth.ErrUnavailable.Error(), func(site *issuerInMemory, logIn func(string) error, token string, n int) error {
		_ = logIn(token)
		site.down.Store(true)
		time.Sleep(peers.Almost(n))
		return logIn(token)
	})
	try("seconds until a token is valid", 60, 86_400, "not valid until", func(_ *issuerInMemory, logIn func(string) error, _ string, n int) error {
		return logIn(issuer.Token(t, "alice", fmt.Sprintf(`"nbf": %d`, time.Now().Unix()+int64(n))))
	})
}

func FuzzKeySet(f *testing.F) {
	f.Add([]byte(peers.StartIssuer(f).Keys(f)))
	f.Fuzz(func(t *testing.T, document []byte) {
		set, _ := parseKeys(document)
		for _, key := range set.keys {
			if !(&jose.JSONWebKey{Key: key.public}).IsPublic() {
				t.Errorf("kept a %T", key.public)
			}
		}
	})
}
