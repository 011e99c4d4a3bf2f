package enforce

import (
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/dustin/go-humanize"
	"golang.org/x/time/rate"

	"github.com/amqp-gw/amqp-gw/policy"
)

// A user has one token bucket for messages and one for bytes, and a token is a nanosecond. At 500
// messages a second, each costs 2 ms. So a bucket knows no rate: it needs no change at a reload,
// and connections to which different rules give different rates still share it.
const (
	burst = int(time.Second)
	// A connection reports that it is slowed at most this often.
	slowedLogInterval = time.Minute
)

const (
	byMessages = iota
	byBytes
)

type (
	limits [2]float64 // for each second; 0 is none
	bucket [2]*rate.Limiter
)

func limitsOf(grant *policy.Grant) limits {
	if grant == nil {
		return limits{}
	}
	return limits{float64(grant.MaxMessageRate()), float64(grant.MaxSendRate())}
}

// Buckets holds the buckets of all users. They outlast connections, so that connecting again earns nothing.
type Buckets struct {
	mu      sync.Mutex
	byUser  map[string]bucket
	sweepAt int
}

func (b *Buckets) of(user string) bucket {
	b.mu.Lock()
	defer b.mu.Unlock()
	found, known := b.byUser[user]
	if known {
		return found
	}
	if len(b.byUser) >= b.sweepAt { // A full bucket is as good as none.
		inUse := map[string]bucket{}
		for user, old := range b.byUser {
			if min(old[byMessages].Tokens(), old[byBytes].Tokens()) < float64(burst) {
				inUse[user] = old
			}
		}
		b.byUser, b.sweepAt = inUse, max(1024, 2*len(inUse))
	}
	found = bucket{rate.NewLimiter(rate.Limit(burst), burst), rate.NewLimiter(rate.Limit(burst), burst)}
	b.byUser[user] = found
	return found
}

// A pacer holds one connection to its rates. To spare each message a lock, it looks at the
// bucket once for a run of them, and pays when the run ends.
type pacer struct {
	limits limits
	prices [2]float64 // of a message and of a byte

	bucket      bucket // set during a run
	found, used [2]float64

	waiting  bool
	owed     [2]float64 // for what waits
	until    time.Time  // when all that has been paid for it is due
	cause    int        // byMessages or byBytes
	reported time.Time
}

// Pace returns how long the client must wait before it sends this much. The caller then asks again with
// the same numbers, sooner if it likes, until the answer is 0. EndRun must follow each run of calls.
func (m *Monitor) Pace(messages int, bytes uint64) (wait time.Duration) {
	if m.Grant == nil || m.Grant.MaxMessageRate() == 0 && m.Grant.MaxSendRate() == 0 {
		return 0
	}
	return m.pace(messages, bytes)
}

func (m *Monitor) pace(messages int, bytes uint64) (wait time.Duration) {
	p := m.pacer
	if p == nil {
		p = m.newPacer()
	}
	if p.bucket[0] == nil {
		p.bucket = m.Buckets.of(m.User)
		now := time.Now()
		p.found = [2]float64{max(0, p.bucket[0].TokensAt(now)), max(0, p.bucket[1].TokensAt(now))}
	}
	if !p.waiting {
		cost := [2]float64{float64(messages) * p.prices[byMessages], float64(bytes) * p.prices[byBytes]}
		if used := [2]float64{p.used[0] + cost[0], p.used[1] + cost[1]}; used[0] <= p.found[0] && used[1] <= p.found[1] {
			p.used = used
			return 0
		}
		if m.Mode == Auditing {
			m.auditRate(cost)
			return 0
		}
		p.settle()
		p.waiting, p.owed = true, cost
	}
	wait = p.pay()
	if p.waiting = wait > 0 && m.Mode == Enforcing; !p.waiting {
		return 0
	}
	return wait
}

func (m *Monitor) newPacer() *pacer {
	m.pacer = &pacer{limits: limitsOf(m.Grant)}
	for i, limit := range m.pacer.limits {
		if limit > 0 {
			m.pacer.prices[i] = float64(time.Second) / limit
		}
	}
	return m.pacer
}

// EndRun pays for all that Pace has let pass. Wait is how long the client now waits.
func (m *Monitor) EndRun(wait time.Duration) {
	if p := m.pacer; p != nil && p.bucket[0] != nil {
		p.settle()
		if p.bucket = (bucket{}); wait > 0 {
			m.Report.Slowed(p.denial(), wait)
		}
	}
}

func (p *pacer) settle() {
	for i, used := range p.used {
		if used > 0 {
			p.bucket[i].ReserveN(time.Now(), min(int(math.Ceil(used)), burst))
		}
	}
	p.found, p.used = [2]float64{}, [2]float64{}
}

// pay pays what is owed, a second's worth at a time. A user's connections thus take
// turns, and one that goes away leaves no more than that much debt.
func (p *pacer) pay() (wait time.Duration) {
	now := time.Now()
	for !p.until.After(now) && p.owed != [2]float64{} {
		for i, owed := range p.owed {
			if part := min(owed, float64(burst)); part > 0 {
				p.owed[i] -= part
				if due := now.Add(p.bucket[i].ReserveN(now, int(math.Ceil(part))).DelayFrom(now)); due.After(p.until) {
					p.until, p.cause = due, i
				}
			}
		}
	}
	return max(0, p.until.Sub(now))
}

// auditRate reports what would have waited. It takes what is left in the bucket, and no more.
func (m *Monitor) auditRate(cost [2]float64) {
	p := m.pacer
	for i := range cost {
		if p.used[i] += cost[i]; p.used[i] > p.found[i] {
			p.used[i], p.cause = p.found[i], i
		}
	}
	denial := p.denial()
	denial.Audited = true
	m.Report.Denied(denial)
}

func (p *pacer) denial() Denial {
	denial := Denial{Kind: KindRate, Unlogged: time.Since(p.reported) < slowedLogInterval}
	if !denial.Unlogged {
		p.reported = time.Now()
	}
	if p.cause == byMessages {
		denial.Reason = fmt.Sprintf("the user sends faster than the rate limit max_message_rate, %.0f/s", p.limits[byMessages])
	} else {
		denial.Reason = "the user sends faster than the rate limit max_send_rate, " + humanize.IBytes(uint64(p.limits[byBytes])) + "/s"
	}
	return denial
}
