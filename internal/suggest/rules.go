package suggest

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/amqp-gw/amqp-gw/policy"
)

// A rule is for the users who need the same in one vhost.
type rule struct {
	users   []string
	vhost   string
	entries []policy.Entry // sorted
	notes   []string
}

// rules returns the route's rules, and notes on the clients that get none.
func (r *route) rules() (rules []*rule, notes []string) {
	clients := slices.SortedFunc(maps.Keys(r.clients), func(a, b client) int { return cmp.Or(cmp.Compare(a.user, b.user), cmp.Compare(a.vhost, b.vhost)) })
	sharers := map[policy.Entry]set[string]{}
	for who, u := range r.clients {
		for entry := range u.entries {
			if general := withVariable(entry, who.user); general != entry {
				users := sharers[general]
				users.add(who.user)
				sharers[general] = users
			}
		}
	}
	alike := map[string]*rule{}
	for _, who := range clients {
		u := r.clients[who]
		if u.unverified {
			notes = append(notes, fmt.Sprintf("Left out: the logins of %q with a token that only the broker checked. "+
				"Rules on users refuse such a client; set JWT_ISSUER, and audit again.", who.user))
		}
		switch {
		case !u.verified:
			continue
		case !policy.IsLiteral(who.user):
			notes = append(notes, fmt.Sprintf("Left out: the user %q, since no pattern matches that name alone.", who.user))
			continue
		case who.vhost != "" && !policy.IsLiteral(who.vhost):
			notes = append(notes, fmt.Sprintf("Left out: %q in the vhost %q, since no pattern matches that vhost alone.", who.user, who.vhost))
			continue
		}
		var entries []policy.Entry
		for entry := range u.entries {
			// A user called orders does not make orders.new a personal queue.
			if general := withVariable(entry, who.user); len(sharers[general]) > 1 || strings.HasSuffix(general.Text, variable) {
				entry = general
			}
			entries = append(entries, entry)
		}
		slices.SortFunc(entries, func(a, b policy.Entry) int { return cmp.Or(cmp.Compare(a.Key, b.Key), cmp.Compare(a.Text, b.Text)) })
		key := fmt.Sprintf("%q %q", who.vhost, entries)
		if alike[key] == nil {
			alike[key] = &rule{vhost: who.vhost, entries: entries}
			rules = append(rules, alike[key])
		}
		alike[key].users = append(alike[key].users, who.user)
		alike[key].notes = append(alike[key].notes, u.notes(who.user)...)
	}
	return rules, notes
}

func (u *usage) notes(user string) (notes []string) {
	if u.incomplete {
		notes = append(notes, fmt.Sprintf("A connection of %q used more destinations than are logged, so some are missing here.", user))
	}
	for _, o := range u.omissions() {
		notes = append(notes, fmt.Sprintf("Left out for %q: %s, since %s.", user, o.what, o.why))
		if o.wanted != "" {
			notes = append(notes, "  To allow it, add "+o.wanted)
		}
	}
	return notes
}

const variable = "${user}"

var (
	// A plain name reads the same in every dialect, whether it is spelled out or stands for the variable.
	plainName = regexp.MustCompile(`^[\pL\pN][\pL\pN._@-]*$`)
	// form matches the start of an address that is no part of a name.
	form = regexp.MustCompile(`^(/queues/|/exchanges/|[a-z-]+://)?`)
)

const separators = "./:_-"

// withVariable puts ${user} in the last place where the user's name is a whole word of the entry.
func withVariable(e policy.Entry, user string) policy.Entry {
	start := len(form.FindString(e.Text))
	at := strings.LastIndex(e.Text, user)
	if e.Key == "allow" || at < start || !plainName.MatchString(user) {
		return e
	}
	before, after := e.Text[:at], e.Text[at+len(user):]
	if (at == start || strings.LastIndexAny(before, separators) == at-1) && (after == "" || strings.IndexAny(after, separators) == 0) {
		e.Text = before + variable + after
	}
	return e
}

// madeUp has the patterns for names that a broker or a client library makes up, and never uses again.
var madeUp = []struct {
	name    *regexp.Regexp
	pattern string
}{
	{regexp.MustCompile(`^(/queues/(?:client\.gen-|amq\.gen-|amq\.dyn-|amq\.rabbitmq\.reply-to\.)|temp-queue://|temp-topic://|TempQueue|TempTopic).*`), "${1}*"},
	{regexp.MustCompile(`^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$`), "*-*-*-*-*"},
}

// offers returns sentences that offer wider patterns in place of some of these.
func offers(texts []string) (offers []string) {
	temporary, sharing := set[string]{}, map[string]int{}
next:
	for _, text := range texts {
		for _, m := range madeUp {
			if m.name.MatchString(text) {
				temporary.add(m.name.ReplaceAllString(text, m.pattern))
				continue next
			}
		}
		if at := strings.LastIndexAny(text, separators); at > len(form.FindString(text)) {
			sharing[text[:at+1]+"*"]++
		}
	}
	for _, pattern := range slices.Sorted(maps.Keys(temporary)) {
		offers = append(offers, fmt.Sprintf("Some of these are temporary, and the next ones will be refused without %q.", pattern))
	}
	for _, pattern := range slices.Sorted(maps.Keys(sharing)) {
		if sharing[pattern] > 1 {
			offers = append(offers, fmt.Sprintf("The wider pattern %q would replace %d of these.", pattern, sharing[pattern]))
		}
	}
	return offers
}
