package route

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/dustin/go-humanize/english"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/config/setting"
	"github.com/amqp-gw/amqp-gw/internal/enforce"
	"github.com/amqp-gw/amqp-gw/policy"
)

func (b *builder) policy(r, earlier *Route) {
	var err error
	if r.KnowsDialect() {
		r.Dialect, err = policy.ParseDialect(cmp.Or(string(r.Upstream.Dialect), policy.Plain.String()))
		b.Check(setting.UpstreamDialect, err)
	}
	if b.table.Settings.PolicyMode.Audits() && !r.Origin.Given(setting.PolicyMode) {
		b.Warn(setting.PolicyMode, "audit mode at the top level is for the default route alone; give this route a policy_mode of its own")
	}
	if r.PolicyFile == "" {
		if r.Mode() == enforce.Following && earlier.Mode() != enforce.Following {
			b.Warn(setting.PolicyFile, "is not set, so after this reload no policy is enforced or audited, and clients may use any address")
		}
		return
	}
	if r.Policy, err = b.policies.Load(string(r.PolicyFile), policy.Load); !b.Check(setting.PolicyFile, err) {
		return
	}
	b.Warn(setting.PolicyFile, r.checkPolicy(func(name setting.Name, problem error) { b.Check(name, problem) })...)
}

// checkPolicy holds the policy to the route's other settings. It calls check with each result, and returns the warnings.
func (r *Route) checkPolicy(check func(setting.Name, error)) (warnings []string) {
	if warnings = r.Policy.Warnings(r.Dialect); r.KnowsDialect() {
		check(setting.PolicyFile, r.Policy.Check(r.Dialect))
	} else {
		warnings = append(warnings, r.Policy.WarningsWithoutDialect()...)
	}
	check(setting.PolicyFile, r.Policy.RunTests(r.Dialect))
	for _, mechanism := range r.relayed {
		if r.Policy.UsesNames() && !auth.HasClaimedName(mechanism) {
			check(setting.Mechanisms, fmt.Errorf("the policy has rules on users, and the gateway cannot read the name that %s "+
				"sends to the broker; leave it out, or drop those rules", mechanism))
		}
	}
	return warnings
}

// Enforcing returns the route as it would be if it enforced another policy, or why that would not load.
func (r *Route) Enforcing(p *policy.Policy) (_ *Route, warnings []string, err error) {
	other := *r
	other.Policy, other.PolicyMode = p, "enforce"
	warnings = other.checkPolicy(func(_ setting.Name, problem error) { err = errors.Join(err, problem) })
	return &other, warnings, err
}

// Mode says what becomes of the policy's refusals on this route.
func (r *Route) Mode() enforce.Mode {
	switch {
	case r.PolicyMode.Audits():
		return enforce.Auditing
	case r.Policy == nil:
		return enforce.Following
	}
	return enforce.Enforcing
}

// PolicyUsesNames reports whether it matters to a policy that is enforced who a client is.
func (r *Route) PolicyUsesNames() bool { return r.Mode() == enforce.Enforcing && r.Policy.UsesNames() }

// Verdict is what a route's policy says of a client that may stay.
type Verdict struct {
	Grant   *policy.Grant // nil without a policy, and if an audit admits a client that the policy does not
	Mode    enforce.Mode
	Audited *enforce.Denial // why the client would have been refused
}

// Admit asks the policy about a client. An error is a sentence for it.
func (r *Route) Admit(c *Client, client policy.Client) (v Verdict, err error) {
	switch v.Mode = r.Mode(); {
	case r.Policy == nil:
	case c.UnverifiedToken && r.Policy.UsesNames():
		err = ErrUnverifiedToken
	default:
		v.Grant, err = r.Policy.Admit(client)
	}
	if err != nil && v.Mode == enforce.Auditing {
		v.Audited, err = &enforce.Denial{Kind: enforce.KindPolicy, Reason: err.Error()}, nil
	}
	return v, err
}

// MaxConnections returns the grant's limit, or 0 for none.
func (v Verdict) MaxConnections() int {
	if v.Grant == nil {
		return 0
	}
	return v.Grant.MaxConnections()
}

// OverLimit is the denial of a client that has more connections than that.
func (v Verdict) OverLimit() *enforce.Denial {
	return &enforce.Denial{Kind: enforce.KindLimit,
		Reason: "this user has reached the limit of " + english.Plural(v.MaxConnections(), "connection", "")}
}
