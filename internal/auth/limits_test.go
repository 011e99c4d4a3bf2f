package auth

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestLimitsAroundADirectory(t *testing.T) {
	peers.TryLimit(t, "the reply to StartTLS", 2<<10, 16<<20, "2 KiB", func(_ *testing.T, n int) error {
		element := func(tag byte, content string) string {
			return string(binary.BigEndian.AppendUint32([]byte{tag, 0x84}, uint32(len(content)))) + content
		}
		content := func(diagnostic string) string {
			return "\x02\x01\x01" + element(tagExtendedResponse, "\x0a\x01\x00\x04\x00"+element(0x04, diagnostic))
		}
		_, err := answerStartTLS(element(tagSequence, content(strings.Repeat("x", n-len(content(""))))))
		return err
	})
	peers.TryLimit(t, "logins at once", 16, 500, "some waited", peers.InBubble(func(t *testing.T, n int) error {
		a, began := must(New(Options{Directory: &directory{delay: time.Second}})), time.Now()
		var logins sync.WaitGroup
		for i := range n {
			logins.Go(func() { _, _ = plain(t, a, fmt.Sprint("user", i), "secret") })
		}
		if logins.Wait(); time.Since(began) > time.Second {
			return errors.New("some waited")
		}
		return nil
	}))
	peers.TryLimit(t, "remembered passwords", 100_000, 120_000, "100000 others", peers.InBubble(func(t *testing.T, n int) error {
		d := &directory{}
		a := must(New(Options{Directory: d, Cache: time.Minute}))
		must(plain(t, a, "first", "secret"))
		for i := range n - 2 {
			a.logins.finish(strconv.Itoa(i), &login{done: make(chan struct{}), until: time.Now().Add(time.Minute)})
		}
		for _, user := range []string{"last", "last", "first"} {
			must(plain(t, a, user, "secret"))
		}
		if d.calls.Load() != 2 {
			return fmt.Errorf("asked again, beside %d others", len(a.logins.remembered))
		}
		return nil
	}))
}

func TestLimitsOfAnAccount(t *testing.T) {
	reads := func(line string) error {
		_, err := parseUsers("users", line)
		return err
	}
	peers.TryLimit(t, "a name", 1024, 1<<20, "1024", func(_ *testing.T, n int) error { return reads(strings.Repeat("n", n) + ":" + someHash) })
	peers.TryLimit(t, "a group", 1024, 1<<20, "1024", func(_ *testing.T, n int) error {
		_, err := must(New(Options{Directory: &directory{}})).fromDirectory(Identity{Name: "a", Groups: []string{strings.Repeat("g", n)}}, nil)
		return err
	})
	cost := func(_ *testing.T, n int) error { return reads(fmt.Sprintf("a:$2y$%02d$%s", n, someHash[7:])) }
	peers.TryLimit(t, "the highest cost", 17, 99, "out of range", cost)
	peers.TryLimit(t, "the lowest cost", 4, 0, "out of range", cost)
	iterations := func(_ *testing.T, n int) error {
		return reads(fmt.Sprintf("a:{SCRAM-SHA-256}%d,AAAA,%s=,%[2]s=", n, strings.Repeat("A", 43)))
	}
	peers.TryLimit(t, "the most iterations", 1_000_000, 1<<31-1, "out of range", iterations)
	peers.TryLimit(t, "the fewest iterations", 4096, 0, "out of range", iterations)
}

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
			a := tokenRoute(TokenOptions{Issuer: issuer.URL, KeysURL: issuer.URL, Audiences: []string{peers.Audience}})
			a.options.Tokens.remote.client.Transport = site
			return try(site, func(token string) error {
				defer synctest.Wait()
				_, err := plain(t, a, "", token)
				return err
			}, issuer.Token(t, "alice", fmt.Sprintf(`"exp": %d`, time.Now().Unix()+1e6)), n)
		}))
	}
	try("seconds for a fetch", 5, 3600, ErrUnavailable.Error(), func(site *issuerInMemory, logIn func(string) error, token string, n int) error {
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
	try("seconds without the issuer", 3600, 86_400, ErrUnavailable.Error(), func(site *issuerInMemory, logIn func(string) error, token string, n int) error {
		_ = logIn(token)
		site.down.Store(true)
		time.Sleep(peers.Almost(n))
		return logIn(token)
	})
	try("seconds until a token is valid", 60, 86_400, "not valid until", func(_ *issuerInMemory, logIn func(string) error, _ string, n int) error {
		return logIn(issuer.Token(t, "alice", fmt.Sprintf(`"nbf": %d`, time.Now().Unix()+int64(n))))
	})
}
