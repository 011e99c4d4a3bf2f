package route

import (
	"cmp"
	"fmt"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/config/setting"
	"github.com/amqp-gw/amqp-gw/policy"
)

func (b *builder) policy(r *Route) {
	var err error
	if r.KnowsDialect() {
		r.Dialect, err = policy.ParseDialect(cmp.Or(string(r.Upstream.Dialect), policy.Plain.String()))
		b.Check(setting.UpstreamDialect, err)
	}
	if r.PolicyFile == "" {
		return
	}
	if r.Policy, err = b.policies.Load(string(r.PolicyFile), policy.Load); !b.Check(setting.PolicyFile, err) {
		return
	}
	if r.KnowsDialect() {
		b.Check(setting.PolicyFile, r.Policy.Check(r.Dialect))
	}
	b.Check(setting.PolicyFile, r.Policy.RunTests(r.Dialect))
	if b.Warn(setting.PolicyFile, r.Policy.Warnings(r.Dialect)...); !r.KnowsDialect() {
		b.Warn(setting.PolicyFile, r.Policy.WarningsWithoutDialect()...)
	}
	for _, mechanism := range r.relayed {
		if r.Policy.UsesNames() && !auth.HasClaimedName(mechanism) {
			b.Check(setting.Mechanisms, fmt.Errorf("the policy has rules on users, and the gateway cannot read the name that %s "+
				"sends to the broker; leave it out, or drop those rules", mechanism))
		}
	}
}

// PolicyUsesNames reports whether it matters to the policy who a client is.
func (r *Route) PolicyUsesNames() bool { return r.Policy != nil && r.Policy.UsesNames() }
