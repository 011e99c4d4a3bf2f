package enforce

import (
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/amqp-gw/amqp-gw/policy"
)

// Rules is what one connection is held to.
type Rules struct {
	Grant   *policy.Grant // nil allows every address and feature
	Mode    Mode
	Dialect policy.Dialect
	// UserID, if set, is the only user-id that a message may carry.
	UserID string
	// NoUserID forbids any user-id, for a client with no name behind a service account.
	NoUserID bool
	// KeepRedirects lets a broker's errors name other hosts to a client that has a Grant.
	KeepRedirects bool
	// RenewsTokens says that the caller verifies each new token, as [Output.Token] describes.
	RenewsTokens bool
	// The connections that have the same Buckets and User share the grant's rates.
	Buckets *Buckets
	User    string
	Report  Reporter
}

// Mode says what becomes of the grant's refusals.
type Mode uint8

const (
	// Enforcing refuses.
	Enforcing Mode = iota
	// Auditing reports and lets pass. It still refuses a wrong user-id, malformed frames, and what exceeds the gateway's own limits.
	Auditing
	// Following is for a route with no policy. Links are known, and nothing is judged or reported.
	Following
)

// A Reporter hears what happens on one connection. Its methods must neither block nor call back.
type Reporter interface {
	Denied(Denial)
	// PastDeny tells of a request that only "allow: [management]" got past a deny.
	PastDeny(Denial)
	// Slowed tells that the client waits so long because of a rate.
	Slowed(why Denial, wait time.Duration)
	// Used is called only while LogsUse reports true.
	Used(Use)
	LogsUse() bool
}

// A Monitor makes the decisions, and keeps the counts, that every backend shares. Each
// backend refuses in its own way, and holds its own lock around each call.
type Monitor struct {
	Rules
	open   []*Tally // of the links that are attached
	links  uint32   // how many there have been
	audits uint32   // how many denials an audit has let pass
	gone   []Traffic
	logs   *logLimits // nil until one is needed
	pacer  *pacer     // nil without a rate
}

// widestGrant stands in where there is none. It refuses only what no policy can allow.
var widestGrant = sync.OnceValue(func() *policy.Grant {
	p, err := policy.Parse([]byte(`rules: [{send: "*", receive: "*", configure: "*"}, {containers: "*"},
  {allow: [dynamic, transactions, anonymous-relay, management]}]`))
	if err != nil {
		panic(err)
	}
	grant, _ := p.Admit(policy.Client{Container: "any"}) // Its rules match everybody.
	return grant
})

// SetGrant changes the rules for all later decisions. The caller then judges its links again.
func (m *Monitor) SetGrant(grant *policy.Grant, mode Mode) {
	m.Grant, m.Mode = grant, mode
	if m.pacer != nil && m.pacer.limits != limitsOf(grant) {
		m.pacer = nil
	}
}

// JudgeLink decides on a link by each reading of its terminus. Each message on it must pass the checks too.
// In audit mode it reports a refusal that is new for the link, and returns none.
func (m *Monitor) JudgeLink(t *Tally, termini ...policy.Link) (checks []*policy.MessageCheck, _ *Denial) {
	grant, earlier := m.Grant, t.refusal
	if t.rule, t.refusal = "", nil; grant == nil && m.Mode != Auditing {
		return nil, nil
	}
	if grant == nil {
		grant = widestGrant()
	}
	for i, terminus := range termini {
		decision, check := grant.Link(m.Dialect, terminus)
		switch {
		case decision.Allowed && i == 0 && m.Grant != nil:
			t.rule = decision.Rule
		case decision.Allowed:
		case m.Mode == Enforcing:
			return nil, linkDenial(termini[0], decision)
		default:
			if t.refusal == nil {
				t.refusal = linkDenial(terminus, decision)
			}
			// The link's messages are still read, for the log of where they go.
			_, check = widestGrant().Link(m.Dialect, terminus)
		}
		if check != nil {
			checks = append(checks, check)
		}
	}
	if t.refusal != nil && (earlier == nil || *earlier != *t.refusal) {
		m.Refuses(t.refusal)
	}
	return checks, nil
}

func linkDenial(link policy.Link, decision policy.Decision) *Denial {
	return &Denial{Kind: kindOf(link.Direction), Address: clip(link.Address), Rule: decision.Rule, Reason: decision.Reason}
}

// PreviewLink returns why a grant would refuse a link or the largest message that was sent on it. It changes nothing.
func (m *Monitor) PreviewLink(grant *policy.Grant, t *Tally, termini ...policy.Link) *Denial {
	for _, terminus := range termini {
		if decision, _ := grant.Link(m.Dialect, terminus); !decision.Allowed {
			return linkDenial(terminus, decision)
		}
	}
	return sizeDenial(grant, termini[0].Address, t.largest)
}

// Refuses reports whether a denial of the policy's holds. In audit mode none does, and it is reported here.
func (m *Monitor) Refuses(denial *Denial) bool {
	if denial != nil && m.Mode == Auditing {
		m.audits++
		audited := *denial
		audited.Audited, audited.Unlogged = true, !m.mayLog(auditLines)
		m.Report.Denied(audited)
	}
	return denial != nil && m.Mode == Enforcing
}

// JudgeSize returns the denial of a message to an address, of which size bytes are known so far.
func (m *Monitor) JudgeSize(address string, size uint64) *Denial {
	return sizeDenial(m.Grant, address, size)
}

// largestMessage returns the most bytes that JudgeSize allows.
func (m *Monitor) largestMessage() uint64 {
	if m.Grant == nil || m.Grant.MaxMessageSize() == 0 {
		return math.MaxUint64
	}
	return m.Grant.MaxMessageSize()
}

func sizeDenial(grant *policy.Grant, address string, size uint64) *Denial {
	if grant == nil || grant.MaxMessageSize() == 0 || size <= grant.MaxMessageSize() {
		return nil
	}
	return &Denial{Kind: KindMessageSize, Address: clip(address),
		Reason: fmt.Sprintf("the message is larger than the policy's limit of %d bytes", grant.MaxMessageSize())}
}

// MaxMessageSize returns the limit that clients are told of, or 0 if there is none. They
// refuse a larger message themselves, so an audit tells them nothing.
func (m *Monitor) MaxMessageSize() uint64 {
	if m.Grant == nil || m.Mode != Enforcing {
		return 0
	}
	return m.Grant.MaxMessageSize()
}
