package fleet

import (
	"crypto/tls"
	"errors"
	"net"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

// maxSeeds bounds the addresses in a URL.
const maxSeeds = 64

// target is what a URL says.
type target struct {
	url            string
	options        *redis.Options // as for a single server
	lease, timeout time.Duration
	seeds          []string // the URL's own address, and those in addr
	cluster        bool

	masterName, sentinelUser, sentinelPassword string
}

// Check reports whether Open would take the options. It touches no network.
func (o Options) Check() error {
	_, err := o.target()
	return err
}

func (o Options) target() (target, error) {
	t, err := parseURL(o.URL)
	switch {
	case err != nil || o.TLS == nil:
	case t.options.TLSConfig == nil:
		err = errors.New("has no TLS, so REDIS_CA and REDIS_CERT would have no effect; use rediss://, or leave them out")
	case t.options.TLSConfig.InsecureSkipVerify && o.TLS.RootCAs != nil:
		err = errors.New("has skip_verify, so REDIS_CA would have no effect; keep one of the two")
	}
	return t, err
}

// parseURL passes on none of the libraries' messages, which can quote the password.
func parseURL(text string) (t target, err error) {
	parsed, query, err := splitURL(text)
	if err != nil {
		return t, err
	}
	t = target{url: text, lease: 30 * time.Second, timeout: 500 * time.Millisecond}
	for name, value := range map[string]*time.Duration{"lease": &t.lease, "timeout": &t.timeout} {
		if query.Has(name) {
			if *value, err = time.ParseDuration(query.Get(name)); err != nil || *value < 10*time.Millisecond {
				return t, errors.New("the URL's lease and timeout must be durations of at least 10ms, such as 30s")
			}
			query.Del(name)
		}
	}
	for name, value := range map[string]*string{"master_name": &t.masterName, "sentinel_username": &t.sentinelUser, "sentinel_password": &t.sentinelPassword} {
		if *value = query.Get(name); query.Has(name) && *value == "" {
			return t, errors.New("the URL's " + name + " is empty; give it a value, or leave it out")
		}
		query.Del(name)
	}
	more := query["addr"]
	query.Del("addr")

	if t.masterName != "" && parsed.Port() == "" && parsed.Hostname() != "" {
		parsed.Host = net.JoinHostPort(parsed.Hostname(), "26379")
	}
	parsed.RawQuery = ""
	if _, err = redis.ParseURL(parsed.String()); err != nil && parsed.Scheme == "unix" {
		return t, errors.New("the URL names no socket; write it like unix:///run/redis/redis.sock")
	} else if err != nil {
		return t, errors.New("the URL's path is not the number of a database; write it like /0, or leave it out")
	}
	parsed.RawQuery = query.Encode()
	if t.options, err = redis.ParseURL(parsed.String()); err != nil {
		return t, errors.New("the URL has an unknown option after ?, or a bad value for one; " +
			"the usual ones are lease, timeout, addr, master_name, sentinel_username and sentinel_password")
	}
	t.seeds, t.cluster = append([]string{t.options.Addr}, more...), len(more) > 0 && t.masterName == ""
	return t, t.check()
}

func splitURL(text string) (*url.URL, url.Values, error) {
	scheme, rest, isURL := strings.Cut(text, ":")
	if !isURL || !slices.Contains([]string{"redis", "rediss", "unix"}, strings.ToLower(scheme)) || !strings.HasPrefix(rest, "/") {
		return nil, nil, errors.New("not a Redis URL; write it like redis://[user:password@]host[:port][/database], or with rediss:// for TLS")
	}
	parsed, err := url.Parse(text)
	var query url.Values
	if err == nil {
		query, err = url.ParseQuery(parsed.RawQuery)
	}
	account, _, hasAccount := strings.Cut(strings.TrimLeft(rest, "/"), "@")
	_, accountErr := url.Parse("//" + account + "@host")
	// An @ may also stand in a socket's path or an option's value.
	cutShort := strings.ContainsAny(account, "/?#") && (err != nil || parsed.Scheme != "unix" && !strings.Contains(account, "="))
	switch {
	case hasAccount && (accountErr != nil || cutShort):
		return nil, nil, errors.New("the user or password has a character that a URL cannot hold; " +
			"percent-encode spaces, all that is not ASCII, and each of \" # % / < > ? [ \\ ] ^ ` { | }")
	case strings.Contains(hostsOf(rest), ","):
		return nil, nil, errors.New("the URL has several hosts; keep the first, and add each other one as addr=host:port after ?")
	case parsed == nil:
		return nil, nil, errors.New("the URL's host or port is malformed; write them like host:6379 or [2001:db8::1]:6379")
	case err != nil || parsed.Fragment != "":
		return nil, nil, errors.New("the URL's options are malformed; join them with &, and percent-encode # % & + ; in their values")
	}
	return parsed, query, nil
}

// hostsOf returns what stands between a URL's account and its path or query.
func hostsOf(afterScheme string) string {
	hosts, _, _ := strings.Cut(strings.TrimPrefix(afterScheme, "//"), "?")
	hosts, _, _ = strings.Cut(hosts, "/")
	return hosts[strings.LastIndexByte(hosts, '@')+1:]
}

func (t target) check() error {
	switch {
	case len(t.seeds) > maxSeeds:
		return errors.New("the URL has more than 64 addresses; a few are enough, as the others are found through them")
	case t.options.Network == "unix" && (t.cluster || t.masterName != ""):
		return errors.New("a unix:// URL names one server, and takes neither addr nor master_name")
	case t.masterName == "" && t.sentinelUser+t.sentinelPassword != "":
		return errors.New("the URL has an account for Sentinel, but no master_name")
	case t.cluster && t.options.DB != 0:
		return errors.New("addr without master_name means a cluster, which has only database 0")
	case t.options.Network == "unix":
		return nil
	}
	for _, seed := range t.seeds {
		host, port, _ := net.SplitHostPort(seed)
		if _, err := strconv.ParseUint(port, 10, 16); err != nil || host == "" {
			return errors.New("the URL's own address and each addr must be one host:port, with a port up to 65535")
		}
	}
	return nil
}

// tlsConfig returns the configuration for one host, or nil if the URL has no TLS. Base may be nil.
func (t target) tlsConfig(base *tls.Config, host string) *tls.Config {
	if t.options.TLSConfig == nil {
		return nil
	}
	if base == nil {
		base = t.options.TLSConfig
	}
	config := base.Clone()
	config.ServerName, config.InsecureSkipVerify = host, t.options.TLSConfig.InsecureSkipVerify
	return config
}
