package gateway

import (
	"errors"
	"fmt"

	"github.com/amqp-gw/amqp-gw/internal/enforce"
	"github.com/amqp-gw/amqp-gw/internal/route"
	"github.com/amqp-gw/amqp-gw/policy"
)

// Preview says what would happen to the open connections if a policy were enforced.
type Preview struct {
	Connections int       `json:"connections"` // that were judged
	Affected    int       `json:"affected"`    // those with a finding
	Findings    []Finding `json:"findings"`    // the first maxFindings, oldest connection first
	Omitted     int       `json:"omitted,omitempty"`
	Warnings    []string  `json:"warnings,omitempty"`
}

// Finding is a connection, or something that it uses, that the policy would refuse.
type Finding struct {
	ID      uint64       `json:"id"`
	User    string       `json:"user"`
	Address string       `json:"address"`
	Route   string       `json:"route"`
	Kind    enforce.Kind `json:"kind"`
	Node    string       `json:"node,omitempty"`
	Rule    string       `json:"rule,omitempty"`
	Reason  string       `json:"reason"`
}

const maxFindings = 10_000

// Preview judges the connections of the route with this name by a policy, and changes nothing.
// The name may be empty if there is only one route. An error says why the policy would not load.
func (g *Gateway) Preview(p *policy.Policy, name string) (Preview, error) {
	t := g.table.Load()
	var current *route.Route
	var names []string
	for _, r := range t.Routes {
		if names = append(names, r.Name); r.Name == name || name == "" && len(t.Routes) == 1 {
			current = r
		}
	}
	if current == nil {
		return Preview{}, fmt.Errorf("%w; the routes are %q", ErrWhichRoute, names)
	}
	r, warnings, err := current.Enforcing(p)
	if err != nil {
		return Preview{}, err
	}
	preview, held := Preview{Findings: []Finding{}, Warnings: warnings}, map[string]int{}
	for _, s := range g.sessions.all() {
		if s.Route == r.Name {
			preview.add(s, g.preview(s, r, held))
		}
	}
	return preview, nil
}

// ErrWhichRoute is a preview that names no route of this gateway.
var ErrWhichRoute = errors.New("name the route whose policy this is, with --route")

// preview judges one session. Held counts the earlier ones of each user, as a reload does.
func (g *Gateway) preview(s *session, r *route.Route, held map[string]int) []enforce.Denial {
	g.reloading.Lock() // A renewal may change the session's groups.
	verdict, reason := g.table.Load().RecheckOn(r, s.Peer, &s.Client)
	g.reloading.Unlock()
	if reason != nil {
		return []enforce.Denial{{Kind: enforce.KindPolicy, Reason: reason.Description}}
	}
	denials := s.backend.Preview(verdict.Grant)
	if len(denials) == 0 && s.isOverLimit(verdict, held) {
		return []enforce.Denial{*verdict.OverLimit()}
	}
	return denials
}

func (p *Preview) add(s *session, denials []enforce.Denial) {
	if p.Connections++; len(denials) > 0 {
		p.Affected++
	}
	for _, d := range denials {
		if len(p.Findings) == maxFindings {
			p.Omitted++
			continue
		}
		p.Findings = append(p.Findings, Finding{s.id, s.User, s.Source.String(), s.Route, d.Kind, d.Address, d.Rule, d.Reason})
	}
}
