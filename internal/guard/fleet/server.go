package fleet

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/go-redis/v9/maintnotifications"
)

// maxIdle is below the time after which firewalls and cloud balancers forget a quiet connection.
const maxIdle = time.Minute

var silenceLibrary = sync.OnceFunc(logging.Disable)

// server is the client of one Redis, of the primary that Sentinels name, or of a cluster.
type server struct {
	target
	client redis.UniversalClient
	tls    *atomic.Pointer[tls.Config] // the Fleet's, which a reload replaces

	addresses addresses
	// generation grows at each failure, and so retires every connection that was open by then.
	generation atomic.Uint64
	answered   atomic.Bool // something has come from it, which rules out a wrong scheme
	modeKnown  bool        // for keepRegistered alone
}

// newServer dials nothing.
func newServer(t target, tlsConfig *atomic.Pointer[tls.Config]) *server {
	silenceLibrary()
	s := &server{target: t, tls: tlsConfig}
	// Timeouts for each step keep one frozen Sentinel or node from using up the time for all.
	options := redis.UniversalOptions{
		Addrs: slices.Clone(t.seeds), Dialer: s.dial, TLSConfig: t.options.TLSConfig, DB: t.options.DB,
		Username: t.options.Username, Password: t.options.Password, ClientName: t.options.ClientName,
		MasterName: t.masterName, SentinelUsername: t.sentinelUser, SentinelPassword: t.sentinelPassword,
		Protocol: 2, DisableIdentity: true, MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},

		ContextTimeoutEnabled: true, ReadTimeout: t.timeout, WriteTimeout: t.timeout, DialTimeout: backgroundSteps * t.timeout,
		DialerRetries: 1, MaxRetries: -1, MinRetryBackoff: -1, MaxRetryBackoff: -1,

		PoolSize: t.options.PoolSize, PoolFIFO: t.options.PoolFIFO, PoolTimeout: t.options.PoolTimeout, PipelinePoolSize: -1,
		MinIdleConns: t.options.MinIdleConns, MaxIdleConns: t.options.MaxIdleConns, MaxActiveConns: t.options.MaxActiveConns,
		ConnMaxIdleTime: cmp.Or(t.options.ConnMaxIdleTime, maxIdle), ConnMaxLifetime: t.options.ConnMaxLifetime,
	}
	switch {
	case t.masterName != "":
		if t.options.Username == "" { // One password for all is the usual way, and a Sentinel without one takes any.
			options.SentinelPassword = cmp.Or(t.sentinelPassword, t.options.Password)
		}
		s.client = redis.NewFailoverClient(options.Failover())
	case t.cluster:
		options.MaxRedirects = 3
		cluster := options.Cluster()
		cluster.DisableRoutingPolicies = true // They would need COMMAND, with its long reply.
		s.client = redis.NewClusterClient(cluster)
	default:
		single := options.Simple()
		single.Network, single.AuthEmptyPassword = t.options.Network, t.options.AuthEmptyPassword
		s.client = redis.NewClient(single)
	}
	return s
}

func (s *server) dial(ctx context.Context, network, address string) (net.Conn, error) {
	generation := s.generation.Load()
	host, _, _ := net.SplitHostPort(address)
	conn, err := s.dialAs(ctx, network, address, host)
	// Sentinels and clusters name their members by IP address, while a certificate often has only the URL's name.
	if _, notIP := netip.ParseAddr(host); notIP == nil && errors.As(err, new(*tls.CertificateVerificationError)) && s.options.TLSConfig.ServerName != host {
		conn, err = s.dialAs(ctx, network, address, s.options.TLSConfig.ServerName)
	}
	if err != nil {
		return nil, err
	}
	return &modestConn{Conn: conn, server: s, generation: generation}, nil
}

var errSilentTLS = errors.New("no answer to the TLS handshake")

func (s *server) dialAs(ctx context.Context, network, address, serverName string) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, dialSteps*s.timeout)
	defer cancel()
	conn, err := s.addresses.dial(ctx, network, address)
	config := s.tlsConfig(s.tls.Load(), serverName)
	if err != nil || config == nil {
		return conn, err
	}
	secured := tls.Client(conn, config)
	if err = secured.HandshakeContext(ctx); err != nil {
		conn.Close()
		if errors.Is(err, context.DeadlineExceeded) {
			err = fmt.Errorf("%w: %w", errSilentTLS, err)
		}
		return nil, err
	}
	return secured, nil
}

// distrust makes the next call start afresh, after one has failed that began at this time and in this
// generation. What broke one connection has mostly broken the idle ones too.
func (s *server) distrust(generation uint64, began time.Time) {
	if !s.generation.CompareAndSwap(generation, generation+1) {
		return
	}
	if !s.cluster && s.masterName == "" {
		s.addresses.avoidIfDialledSince(began)
	}
	if cluster, ok := s.client.(*redis.ClusterClient); ok {
		cluster.ReloadState(context.Background())
	}
}

// call is one run of a script. Each has one key, since a cluster keeps keys on different nodes.
type call struct {
	script *redis.Script
	key    string
	args   []string
	most   int64 // the highest result that makes sense
}

// run sends the calls together, and returns the last one's result.
func (s *server) run(ctx context.Context, calls []call) (result int64, err error) {
	replies := make([]*redis.Cmd, len(calls))
	pipeline := s.client.Pipeline()
	for i, c := range calls {
		replies[i] = c.script.EvalSha(ctx, pipeline, []string{c.key}, c.args)
	}
	if _, err = pipeline.Exec(ctx); isUnknownScript(err) {
		for i, c := range calls {
			if isUnknownScript(replies[i].Err()) {
				replies[i] = c.script.Eval(ctx, pipeline, []string{c.key}, c.args)
			}
		}
		_, err = pipeline.Exec(ctx)
	}
	for i := 0; i < len(calls) && err == nil; i++ {
		if result, err = replies[i].Int64(); err == nil && (result < 0 || result > calls[i].most) {
			err = errNonsense
		}
	}
	return result, err
}

func isUnknownScript(err error) bool { return redis.HasErrorPrefix(err, "NOSCRIPT") }

// mode asks a server that the URL takes for a single one what it is: standalone, cluster or sentinel.
// It returns "" if there is no need to ask, or the server does not say.
func (s *server) mode(ctx context.Context) (string, error) {
	if s.modeKnown || s.cluster || s.masterName != "" {
		return "", nil
	}
	fields, err := s.client.Do(ctx, "hello", "2").Slice()
	if err != nil && !errors.As(err, new(redis.Error)) {
		return "", err
	}
	var mode string
	for pair := range slices.Chunk(fields, 2) {
		if name, _ := pair[0].(string); name == "mode" {
			mode, _ = pair[len(pair)-1].(string)
		}
	}
	s.modeKnown = mode == "standalone"
	return mode, nil
}
