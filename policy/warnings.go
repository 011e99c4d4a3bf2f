package policy

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// Warnings returns, each with its line, what in a valid policy does less than it seems to say.
func (p *Policy) Warnings(dialect Dialect) (warnings []string) {
	spec, _ := dialect.spec()
	if slips := slices.Concat(p.slips, p.literalWildcards(dialect)).err(); slips != nil {
		warnings = strings.Split(slips.Error(), "\n")
	}
	var denying []*rule
	for i := range p.rules {
		if len(p.rules[i].denies()) > 0 {
			denying = append(denying, &p.rules[i])
		}
	}
	for i := range p.rules {
		r := &p.rules[i]
		// Plain also stands for a dialect that is yet to be detected.
		if patterns := slices.Concat(r.configure, r.denyConfigure); len(patterns) > 0 && spec.requestNode == "" && dialect != Plain {
			warnings = append(warnings, fmt.Sprintf("line %d: configure and deny_configure have no effect under the dialect %s", patterns[0].line, dialect))
		}
		if !slices.Contains(r.features, Management) {
			continue
		}
		if other := slices.IndexFunc(denying, r.mayShareClient); other >= 0 {
			deny := denying[other].denies()[0]
			warnings = append(warnings, fmt.Sprintf(`line %d: "allow: [management]" in the rule %s lets a client bypass the deny pattern %s; `+
				`use "configure" instead for RabbitMQ's clients, and "allow: [cbs]" for Azure's senders`, deny.line, quote(r.name), quote(deny.text)))
		}
	}
	return warnings
}

// mayShareClient reports false only if no client can match both rules. Groups never tell,
// since a client can be in several.
func (r *rule) mayShareClient(other *rule) bool {
	return mayMeet(r.selectors[byUser], other.selectors[byUser], pattern.mayOverlap) &&
		mayMeet(r.selectors[byVhost], other.selectors[byVhost], pattern.mayOverlap) &&
		mayMeet(r.selectors[byContainer], other.selectors[byContainer], pattern.mayOverlap) &&
		mayMeet(r.from, other.from, netip.Prefix.Overlaps)
}

// mayMeet takes a key that is left out to match all.
func mayMeet[T pattern | netip.Prefix](these, those []T, overlap func(T, T) bool) bool {
	return these == nil || those == nil || slices.ContainsFunc(these, func(a T) bool {
		return slices.ContainsFunc(those, func(b T) bool { return overlap(a, b) })
	})
}

// mayOverlap compares the literal text at the two ends of the patterns.
func (p pattern) mayOverlap(other pattern) bool {
	a := strings.Split(strings.ReplaceAll(p.text, userVariable, "*"), "*")
	b := strings.Split(strings.ReplaceAll(other.text, userVariable, "*"), "*")
	fits := func(has func(text, part string) bool, endOfA, endOfB string) bool {
		return endOfA == endOfB || len(b) > 1 && has(endOfA, endOfB) || len(a) > 1 && has(endOfB, endOfA)
	}
	return fits(strings.HasPrefix, a[0], b[0]) && fits(strings.HasSuffix, a[len(a)-1], b[len(b)-1])
}
