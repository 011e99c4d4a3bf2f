package fleet

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/url"
	"regexp"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/go-redis/v9/maintnotifications"
)

var silenceLibrary = sync.OnceFunc(logging.Disable)

type timing struct{ lease, timeout time.Duration }

// CheckURL reports whether Open would take the URL. It touches no network.
func CheckURL(text string) error {
	_, _, err := parseURL(text)
	return err
}

// errBadURL stands in for the libraries' messages, which can quote the password.
var errBadURL = errors.New("not a Redis URL; write redis://[user:password@]host[:port][/database][?lease=30s&timeout=500ms] " +
	"or rediss://, with / ? # and % in the password percent-encoded")

func parseURL(text string) (*redis.Options, timing, error) {
	t := timing{lease: 30 * time.Second, timeout: 500 * time.Millisecond}
	parsed, err := url.Parse(text)
	if err != nil || parsed.Opaque != "" || parsed.Fragment != "" {
		return nil, t, errBadURL
	}
	query, err := url.ParseQuery(parsed.RawQuery)
	if err != nil {
		return nil, t, errBadURL
	}
	for name, value := range map[string]*time.Duration{"lease": &t.lease, "timeout": &t.timeout} {
		if query.Has(name) {
			if *value, err = time.ParseDuration(query.Get(name)); err != nil || *value < 10*time.Millisecond {
				return nil, t, errors.New("the URL's lease and timeout must be durations of at least 10ms, such as 30s")
			}
			query.Del(name)
		}
	}
	parsed.RawQuery = query.Encode()
	options, err := redis.ParseURL(parsed.String())
	if err != nil {
		return nil, t, errBadURL
	}
	options.ReadTimeout, options.WriteTimeout = -1, -1 // the caller's context sets them
	return options, t, nil
}

func newClient(options *redis.Options) *redis.Client {
	silenceLibrary()
	// The caller's context bounds every wait. Retries only get past connections that went stale in the pool.
	options.ContextTimeoutEnabled, options.DialerRetries = true, 1
	options.MaxRetries, options.MinRetryBackoff, options.MaxRetryBackoff = 2, -1, -1
	dial := redis.NewDialer(options)
	options.Dialer = func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := dial(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return &modestConn{Conn: conn}, nil
	}
	options.Protocol, options.DisableIdentity = 2, true
	options.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	return redis.NewClient(options)
}

// modestConn fails on a reply that is long or announces a large size: the library bounds
// neither sizes, nor lines, nor nesting. No reply to our commands comes near the limits.
type modestConn struct {
	net.Conn
	inLength bool
	digits   int
	received int // since the last command
}

const (
	maxLengthDigits = 4
	maxReply        = 4 << 10
)

func (c *modestConn) Write(command []byte) (int, error) {
	c.received = 0
	return c.Conn.Write(command)
}

func (c *modestConn) Read(buffer []byte) (int, error) {
	n, err := c.Conn.Read(buffer)
	if c.received += n; c.received > maxReply {
		return 0, errNonsense
	}
	for _, b := range buffer[:n] {
		switch {
		case c.inLength && (b == '+' || '0' <= b && b <= '9'):
			if c.digits++; c.digits > maxLengthDigits {
				return 0, errNonsense
			}
		default:
			c.inLength, c.digits = strings.IndexByte("$*%~=!>|", b) >= 0, 0
		}
	}
	return n, err
}

var errorCode = regexp.MustCompile(`^(ERR|WRONGPASS|NOAUTH|NOPERM|READONLY|OOM|LOADING|BUSY|MOVED|CROSSSLOT|WRONGTYPE|MISCONF|DENIED|MASTERDOWN|NOREPLICAS)\b`)

// describe keeps a server's own text out of an error, since it can echo the password.
func describe(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, context.DeadlineExceeded), errors.Is(err, redis.ErrPoolTimeout):
		return errors.New("no answer in time")
	case errors.Is(err, io.EOF):
		return errors.New("the server closed the connection; if it expects TLS, use rediss://")
	case errors.As(err, new(net.Error)), errors.As(err, new(*tls.CertificateVerificationError)), errors.As(err, new(tls.RecordHeaderError)):
		return err
	}
	if reply, ok := errors.AsType[redis.Error](err); ok && errorCode.MatchString(reply.Error()) {
		return fmt.Errorf("the server answered %s; check the URL's user, password and database, and that it names a writable primary",
			errorCode.FindString(reply.Error()))
	}
	return errNonsense
}
