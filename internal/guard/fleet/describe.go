package fleet

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"regexp"
	"strings"
	"syscall"

	"github.com/redis/go-redis/v9"
)

// settingError is a failure that lasts until somebody changes a setting, here or in Redis.
type settingError string

func (e settingError) Error() string { return string(e) }

const errIsSentinel settingError = "the server is a Sentinel; add ?master_name= and the primary's name to REDIS_URL"

// commands are the only words of the server's that are repeated.
const commands = `evalsha|eval|time|hgetall|hget|hmget|hset|hdel|pttl|pexpire|select|cluster|sentinel|asking|client`

var (
	// forbidden and missing find the command in Redis's own errors, and in those of call.lua.
	forbidden = regexp.MustCompile(`(?i)(?:permissions to run the '|is forbidden: )(` + commands + `)\b`)
	missing   = regexp.MustCompile("(?i)(?:unknown command ['`]|is unknown: )(" + commands + `)\b`)
	errorCode = regexp.MustCompile(`\b(WRONGPASS|NOAUTH|NOPERM|READONLY|OOM|LOADING|BUSY|MOVED|CROSSSLOT|CLUSTERDOWN|TRYAGAIN|WRONGTYPE|MISCONF|DENIED|MASTERDOWN|NOREPLICAS)\b`)
)

// meanings are those of the error codes that have one cause.
var meanings = map[string]string{
	"READONLY":    "it is a replica; name the primary in REDIS_URL, or its Sentinels",
	"OOM":         "it has reached its maxmemory",
	"LOADING":     "it is still loading its data",
	"BUSY":        "it is blocked by another client's script",
	"CLUSTERDOWN": "the cluster does not serve all of its slots",
	"WRONGTYPE":   "another program has written a key that starts with " + keyPrefix,
	"MISCONF":     "it cannot save to its disk, and takes no writes until it can",
	"DENIED":      "it is in protected mode; give it a password",
	"MASTERDOWN":  "it is a replica that has lost its primary",
	"NOREPLICAS":  "it has fewer replicas than its min-replicas-to-write",
}

// describe puts a failure into words. It keeps the server's own text out, since that can echo the password.
func (s *server) describe(err error) error {
	if errors.As(err, new(settingError)) {
		return err
	}
	if strings.Contains(err.Error(), "all sentinels") { // The library has no type for it.
		return s.describeSentinels(err)
	}
	if reply, ok := errors.AsType[redis.Error](err); ok {
		return s.describeReply(reply.Error())
	}
	return s.describeTransport(err)
}

func (s *server) describeSentinels(err error) error {
	switch code := errorCode.FindString(err.Error()); {
	case errors.Is(err, redis.Nil):
		return settingError("the Sentinels watch no primary of that name; check master_name in REDIS_URL")
	case code == "WRONGPASS" || code == "NOAUTH":
		return settingError("the Sentinels answered " + code + "; check sentinel_password and sentinel_username in REDIS_URL")
	case missing.MatchString(err.Error()):
		return settingError("the server is not a Sentinel; with master_name, REDIS_URL names the Sentinels and not the primary")
	}
	if reply, ok := errors.AsType[redis.Error](err); ok {
		return fmt.Errorf("at the Sentinels, %w", s.describeReply(reply.Error()))
	}
	return fmt.Errorf("no Sentinel answers: %w", s.describeTransport(err))
}

func (s *server) describeReply(reply string) error {
	says := func(words string) bool { return strings.Contains(reply, words) }
	if match := forbidden.FindStringSubmatch(reply); match != nil {
		return settingError(fmt.Sprintf("the Redis user may not run %s; add +%s to its ACL", strings.ToUpper(match[1]), strings.ToLower(match[1])))
	}
	if match := missing.FindStringSubmatch(reply); match != nil {
		return settingError("the server has no command " + strings.ToUpper(match[1]) + "; it may be renamed or turned off")
	}
	switch code := errorCode.FindString(reply); {
	case code == "WRONGPASS", says("invalid password"):
		return settingError("the server answered WRONGPASS; check the user and password in REDIS_URL, and that the user is on")
	case code == "NOAUTH":
		return settingError("the server answered NOAUTH; add its password to REDIS_URL")
	case code == "NOPERM" && says("key"), says("can't access at least one of the keys"):
		return settingError("the Redis user may not use the gateway's keys; add ~" + keyPrefix + "* to its ACL")
	case says("SELECT is not allowed"), says("DB index is out of range"):
		return settingError("the server has no database of that number; correct it in REDIS_URL, or leave it out")
	case says("cluster support disabled"):
		return settingError("the server is not part of a cluster; leave addr out of REDIS_URL, or add master_name for Sentinels")
	case says("max number of clients"):
		return errors.New("the server has reached its maxclients")
	case code == "READONLY" && (s.cluster || s.masterName != ""):
		return errors.New("the server answered READONLY: it is no longer the primary")
	case meanings[code] != "":
		return settingError("the server answered " + code + ": " + meanings[code])
	case code != "":
		return errors.New("the server answered " + code)
	case strings.HasPrefix(reply, "ERR"):
		return errors.New("the server answered ERR")
	}
	return errNonsense
}

func (s *server) describeTransport(err error) error {
	hungUp := errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE)
	unverified, isUnverified := errors.AsType[*tls.CertificateVerificationError](err)
	network, isNetwork := errors.AsType[*net.OpError](err)
	alert := isNetwork && network.Op == "remote error"
	switch {
	case errors.As(err, new(x509.UnknownAuthorityError)), errors.As(err, new(x509.SystemRootsError)):
		return settingError("the server's certificate is from an unknown CA; name that CA in REDIS_CA")
	case isUnverified:
		return unverified
	case alert && strings.Contains(network.Err.Error(), "certificate required"):
		return settingError("the server wants a client certificate; set REDIS_CERT and REDIS_KEY")
	case alert && strings.Contains(network.Err.Error(), "certificate"):
		return settingError("the server does not accept REDIS_CERT (" + network.Err.Error() + ")")
	case errors.As(err, new(tls.RecordHeaderError)):
		return settingError("the server does not speak TLS; use redis://, or its TLS port")
	case errors.Is(err, errSilentTLS) && !s.answered.Load(): // Redis takes the handshake for an unfinished command.
		return settingError("no answer to the TLS handshake; if the server does not speak TLS, use redis://")
	case hungUp && s.options.TLSConfig == nil && !s.answered.Load():
		return errors.New("the server closed the connection; if it expects TLS, use rediss://")
	case hungUp:
		return errors.New("the server closed the connection")
	case isNetwork && network.Op == "dial":
		return network
	case errors.Is(err, context.DeadlineExceeded), errors.Is(err, os.ErrDeadlineExceeded), errors.Is(err, redis.ErrPoolTimeout):
		return errors.New("no answer in time")
	case isNetwork:
		return network
	case errors.Is(err, redis.ErrClusterTopologyUnhealthy):
		return errors.New("a primary of the cluster has failed")
	}
	return errNonsense
}
