package suggest

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/dustin/go-humanize/english"

	"github.com/amqp-gw/amqp-gw/policy"
)

// ErrWhichRoute says that the logs are of several routes, or not of the one that was asked for.
var ErrWhichRoute = errors.New("each route has its own policy")

// Policy returns the text of a policy for one route, whose name may be empty if the logs show only one.
// The warnings say in short what its comments say in full.
func (s *Seen) Policy(name string) (text string, warnings []string, err error) {
	r, err := s.choose(name)
	if err != nil {
		return "", nil, err
	}
	dialects := slices.Sorted(maps.Keys(r.dialects))
	if len(dialects) > 1 {
		return "", nil, fmt.Errorf("the log has the dialects %v, which read addresses differently; give only the part for today's broker", dialects)
	}
	rules, notes := r.rules()
	if len(notes) > 0 || slices.ContainsFunc(rules, func(r *rule) bool { return len(r.notes) > 0 }) {
		warnings = append(warnings, "the policy does not allow all that was seen; its comments say what is left out")
	}
	if unwatched := r.onlyUnwatched(); len(unwatched) > 0 {
		notes = append(notes, fmt.Sprintf("Left out: %q, whose connections were not audited. They must connect again while audit mode is on.", unwatched))
		warnings = append(warnings, english.Plural(len(unwatched), "user", "")+" had connections that were not audited; see the policy's comments")
	}
	if s.damaged > 0 {
		warnings = append(warnings, english.Plural(s.damaged, "line", "")+" of the log could not be read; keep lines whole and in UTF-8, as journalctl --no-pager --all does")
	}

	var out strings.Builder
	comment(&out, "", "This policy allows what the log shows, and no more. Work that did not run in that time is not in it.",
		"Its addresses are those of UPSTREAM_DIALECT="+dialects[0].String()+".")
	comment(&out, "", notes...)
	if len(rules) == 0 {
		return out.String() + "rules: []\n", warnings, nil
	}
	out.WriteString("rules:\n")
	names := map[string]int{}
	for i, rule := range rules {
		if i > 0 {
			out.WriteString("\n")
		}
		rule.write(&out, names, dialects[0])
	}
	if _, err := policy.Parse([]byte(out.String())); err != nil {
		warnings = append(warnings, "the policy does not load as it is; shorten it with the patterns that its comments offer: "+err.Error())
	}
	return out.String(), warnings, nil
}

func (s *Seen) choose(name string) (*route, error) {
	var names []string
	for name, r := range s.routes {
		if len(r.clients) > 0 {
			names = append(names, name)
		}
	}
	switch slices.Sort(names); {
	case s.lines == 0:
		return nil, errors.New("the input has no line of a gateway's JSON log; on a terminal the gateway needs LOG_FORMAT=json")
	case len(names) == 0:
		return nil, errors.New("the log shows no audited connection; set POLICY_MODE=audit, leave LOG_LINKS on and LOG_LEVEL at info, and have clients connect again")
	case name == "" && len(names) == 1:
		name = names[0]
	case !slices.Contains(names, name):
		return nil, fmt.Errorf("%w, and the log has the routes %q", ErrWhichRoute, names)
	}
	return s.routes[name], nil
}

// onlyUnwatched returns the users who were in some vhost only while nobody watched.
func (r *route) onlyUnwatched() []string {
	var users set[string]
	for who := range r.unwatched {
		// An earlier release logged a hostname even where the broker has no vhosts.
		if r.clients[who] == nil && r.clients[client{user: who.user}] == nil {
			users.add(who.user)
		}
	}
	return slices.Sorted(maps.Keys(users))
}

func (r *rule) write(out *strings.Builder, names map[string]int, dialect policy.Dialect) {
	name := english.WordSeries(r.users, "and")
	if len(r.users) > 3 {
		name = fmt.Sprintf("%s and %d others", r.users[0], len(r.users)-1)
	}
	start := func(name string) {
		if names[name]++; names[name] > 1 {
			name = fmt.Sprintf("%s (%d)", name, names[name])
		}
		fmt.Fprintf(out, "  - name: %q\n", name)
		list(out, "users", r.users)
		if r.vhost != "" {
			list(out, "vhosts", []string{r.vhost})
		} else if !dialect.Traits().IgnoresHostname {
			comment(out, "    ", "This rule applies in every vhost, because these users named no vhost and a rule cannot match that.")
		}
	}
	byKey := map[string][]string{}
	for _, entry := range r.entries {
		byKey[entry.Key] = append(byKey[entry.Key], entry.Text)
	}
	start(name)
	for _, key := range listKeys[1:] {
		if slices.Contains(byKey[key], policy.Management.String()) && key == "allow" {
			comment(out, "    ", "Management access bypasses this policy: it can do whatever the broker's account can.")
		} else if key != "allow" {
			comment(out, "    ", offers(byKey[key])...)
		}
		list(out, key, byKey[key])
	}
	comment(out, "    ", r.notes...)
	// In the rule itself, this key would refuse the user's connections with other container ids.
	if containers := byKey["containers"]; containers != nil {
		start(name + ", to unsubscribe")
		list(out, "containers", containers)
	}
}

// list writes every name in quotes, so that none becomes a number, a null or a tag. Go's escapes are YAML's too.
func list(out *strings.Builder, key string, texts []string) {
	items := slices.Clone(texts)
	for i := range items {
		if key != "allow" {
			items[i] = strconv.Quote(items[i])
		}
	}
	const width = 100
	if inOne := fmt.Sprintf("    %s: [%s]\n", key, strings.Join(items, ", ")); len(inOne) > width {
		fmt.Fprintf(out, "    %s:\n      - %s\n", key, strings.Join(items, "\n      - "))
	} else if len(items) > 0 {
		out.WriteString(inOne)
	}
}

// comment keeps each sentence on its line, whatever a client's text in it holds.
func comment(out *strings.Builder, indent string, sentences ...string) {
	for _, sentence := range sentences {
		fmt.Fprintf(out, "%s# %s\n", indent, strings.Map(func(r rune) rune {
			if unicode.IsPrint(r) {
				return r
			}
			return '?'
		}, sentence))
	}
}
