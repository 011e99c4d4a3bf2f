// Package events tells the operator what happened to clients. Each event is reported here once,
// and becomes a log line, a count in a metric and, if it is a refusal, an entry in the recent list.
package events

import (
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/enforce"
	"github.com/amqp-gw/amqp-gw/internal/refusal"
	"github.com/amqp-gw/amqp-gw/internal/tunnel"
)

// Client is whom an event is about. What was not learned before a refusal is empty.
type Client struct {
	ID        uint64
	Address   netip.AddrPort
	User      string
	Mechanism string
	Route     string
}

// fields returns the fields of every line about the client, and then more.
func (c Client) fields(more ...zap.Field) []zap.Field {
	return append(append(make([]zap.Field, 0, 5+len(more)),
		zap.Uint64("id", c.ID),
		zap.String("address", c.Address.String()),
		zap.String("user", c.User),
		zap.String("mechanism", c.Mechanism),
		zap.String("route", c.Route),
	), more...)
}

// Recorder is safe for concurrent use.
type Recorder struct {
	log *zap.Logger
	metrics
	admitted, refused atomic.Int64 // over all routes

	mu            sync.Mutex
	recent        []Refusal // oldest first
	wouldRefuse   *simplelru.LRU[auditKey, Audited]
	reloadProblem error
}

// New returns a Recorder that writes to log.
func New(log *zap.Logger) *Recorder {
	wouldRefuse, _ := simplelru.NewLRU[auditKey, Audited](keptAudited, nil) // It fails only for the size 0.
	return &Recorder{log: log, metrics: newMetrics(), wouldRefuse: wouldRefuse}
}

// Admitted reports a handshake that succeeded. The mode is "enforce" or "audit", or empty where links are not logged.
func (r *Recorder) Admitted(c Client, upstream string, standing Standing, mode string, took time.Duration) {
	r.admitted.Add(1)
	r.handshakes.WithLabelValues(c.Route, admitted).Inc()
	r.handshakeTime.WithLabelValues(c.Route).Observe(took.Seconds())
	fields := append(c.fields(zap.String("upstream", upstream)), standing.fields()...)
	r.log.Info("admitted", append(fields, text("policy_mode", mode), zap.Duration("took", took))...)
}

// Refused reports a handshake that failed.
func (r *Recorder) Refused(c Client, why *refusal.Error) {
	r.refused.Add(1)
	r.handshakes.WithLabelValues(c.Route, string(why.Kind)).Inc()
	r.remember(c, string(why.Kind), why.Error())
	r.log.Warn("refused", c.fields(zap.String("kind", string(why.Kind)), zap.String("reason", why.Error()))...)
}

// Probed counts a connection that asked for nothing. A balancer makes too many of those to log.
func (r *Recorder) Probed() { r.probes.Inc() }

// Denied reports something that the rules refused an admitted client, or would have.
func (r *Recorder) Denied(c Client, d enforce.Denial) {
	if d.Audited {
		r.audited(c, d)
		return
	}
	r.refused.Add(1)
	r.denials.WithLabelValues(c.Route, string(d.Kind)).Inc()
	if !d.Unlogged {
		r.remember(c, string(d.Kind), d.Reason)
		r.log.Warn("denied", c.denialFields(d)...)
	}
}

func (c Client) denialFields(d enforce.Denial) []zap.Field {
	return c.fields(zap.String("kind", string(d.Kind)), zap.String("node", d.Address), zap.String("rule", d.Rule), zap.String("reason", d.Reason))
}

// Slowed reports that a client waits because of a rate limit.
func (r *Recorder) Slowed(c Client, why enforce.Denial, wait time.Duration) {
	if r.slowed.WithLabelValues(c.Route).Add(wait.Seconds()); !why.Unlogged {
		r.log.Warn("slowed", c.fields(zap.String("reason", why.Reason))...)
	}
}

// Renewed reports a new token on an open connection: its expiry, or else why it is refused.
func (r *Recorder) Renewed(c Client, expiry time.Time, problem error) {
	if problem != nil {
		r.log.Warn("token not renewed", c.fields(zap.String("reason", problem.Error()))...)
	} else {
		r.log.Info("token renewed", c.fields(zap.Time("expires", expiry))...)
	}
}

// PastDeny reports a request that a deny would have stopped, had the client not been granted all management.
func (r *Recorder) PastDeny(c Client, d enforce.Denial) {
	r.log.Warn("allowed past a deny", c.fields(zap.String("node", d.Address), zap.String("rule", d.Rule), zap.String("reason", d.Reason))...)
}

// Left reports the end of an admitted client's connection.
func (r *Recorder) Left(c Client, result tunnel.Result, bytesIn, bytesOut int64, lasted time.Duration) {
	if result.Panic != nil {
		r.log.Error("panic", c.fields(zap.String("reason", result.Panic.Error()))...)
	}
	r.log.Info("left", c.fields(zap.Int64("bytes_in", bytesIn), zap.Int64("bytes_out", bytesOut), zap.Duration("lasted", lasted),
		zap.String("by", string(result.By)), zap.String("reason", result.Reason))...)
}

// Panicked reports a bug that ended a handshake.
func (r *Recorder) Panicked(c Client, reason string, stack []byte) {
	r.log.Error("panic", c.fields(zap.String("reason", reason), zap.ByteString("stack", stack))...)
}

// Reloaded reports a reload: its problem, or else how many connections it closed.
func (r *Recorder) Reloaded(closed int, problem error) {
	r.mu.Lock()
	r.reloadProblem = problem
	r.mu.Unlock()
	if problem != nil {
		r.reloads.WithLabelValues("failed").Inc()
		r.log.Error("reload failed; the previous settings stay in force", zap.String("reason", problem.Error()))
	} else {
		r.reloads.WithLabelValues("ok").Inc()
		r.log.Info("reloaded", zap.Int("closed", closed))
	}
}

// ReloadProblem returns why the last reload failed, or nil.
func (r *Recorder) ReloadProblem() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.reloadProblem
}

// Totals returns how many clients were admitted so far, and how many clients, links and messages were refused.
func (r *Recorder) Totals() (admitted, refused int64) { return r.admitted.Load(), r.refused.Load() }

// Refusal is a client that was refused, or a link or message that the policy denied.
type Refusal struct {
	Time    time.Time `json:"time"`
	Address string    `json:"address"`
	User    string    `json:"user"`
	Route   string    `json:"route"`
	Kind    string    `json:"kind"`
	Reason  string    `json:"reason"`
}

const keptRefusals = 100

func (r *Recorder) remember(c Client, kind, reason string) {
	entry := Refusal{time.Now(), c.Address.String(), Clip(c.User), c.Route, kind, reason}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.recent = append(r.recent[max(0, len(r.recent)+1-keptRefusals):], entry)
}

// Refusals returns the latest refusals, newest first.
func (r *Recorder) Refusals() []Refusal {
	r.mu.Lock()
	defer r.mu.Unlock()
	latest := append([]Refusal{}, r.recent...)
	slices.Reverse(latest)
	return latest
}

// Clip shortens a peer's text for a log line or the page.
func Clip(text string) string {
	const limit = 256
	if len(text) > limit {
		return text[:limit] + "..."
	}
	return text
}
