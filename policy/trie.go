package policy

import (
	"bytes"
	"slices"
)

// ruleSet holds positions in Policy.rules, in rising order.
type ruleSet []int32

const noRule = -1

func (s ruleSet) with(id int) ruleSet {
	if len(s) > 0 && s[len(s)-1] == int32(id) {
		return s
	}
	return append(s, int32(id))
}

// firstShared returns the first rule in both sets, or noRule.
func (s ruleSet) firstShared(other ruleSet) int {
	if len(s) > len(other) {
		s, other = other, s
	}
	for _, id := range s {
		if _, found := slices.BinarySearch(other, id); found {
			return int(id)
		}
	}
	return noRule
}

// viewer is a client as a trie sees it.
type viewer struct {
	rules ruleSet
	user  string
}

// trie holds the patterns of all rules, so that a look-up costs what the text
// and the patterns that fit it cost, however many others there are.
type trie struct {
	labels     []byte
	children   []*trie // by position in labels
	star, user *trie
	ending     ruleSet // the rules with a pattern that ends here
	below      ruleSet // and those with one that ends here or further on
}

// add takes a marked pattern. Rules must be added in rising order.
func (t *trie) add(pattern string, id int) {
	t.below = t.below.with(id)
	for i := range len(pattern) {
		var next **trie
		switch label := pattern[i]; label {
		case starMark[0]:
			next = &t.star
		case userMark[0]:
			next = &t.user
		default:
			if bytes.IndexByte(t.labels, label) < 0 {
				t.labels, t.children = append(t.labels, label), append(t.children, nil)
			}
			next = &t.children[bytes.IndexByte(t.labels, label)]
		}
		if *next == nil {
			*next = new(trie)
		}
		t = *next
		t.below = t.below.with(id)
	}
	t.ending = t.ending.with(id)
}

func (t *trie) child(label byte) *trie {
	for i, candidate := range t.labels {
		if candidate == label {
			return t.children[i]
		}
	}
	return nil
}

// match calls found with the rules of each pattern that matches all of text.
// A star is followed only from the first place where it is reached, since that
// covers every later one. So nothing backtracks, and time is linear in the text.
func (t *trie) match(text []byte, user string, found func(ruleSet)) {
	type start struct {
		node     *trie
		from, to int // the positions in text to start at
	}
	starts := append(make([]start, 0, 16), start{node: t})
	stars := make([]*trie, 0, 16)
	for i := 0; i < len(starts); i++ {
		s := starts[i]
		for from := s.from; from <= s.to; from++ {
			for node, at := s.node, from; node != nil; node, at = node.child(text[at]), at+1 {
				if star := node.star; star != nil && !slices.Contains(stars, star) {
					stars = append(stars, star)
					if star.labels == nil && star.star == nil && star.user == nil {
						found(star.ending)
					} else {
						starts = append(starts, start{star, at, len(text)})
					}
				}
				if end := at + len(user); node.user != nil && user != "" && end <= len(text) && string(text[at:end]) == user {
					starts = append(starts, start{node.user, end, end})
				}
				if at == len(text) {
					found(node.ending)
					break
				}
			}
		}
	}
}

// covering returns the viewer's first rule with a pattern that matches node, or
// noRule. Only a star matches a subscription's wildcard, so the pattern then
// matches everything that the subscription can.
func (t *trie) covering(node []byte, v viewer) int {
	first := noRule
	t.match(node, v.user, func(rules ruleSet) {
		if id := rules.firstShared(v.rules); id != noRule && (first == noRule || id < first) {
			first = id
		}
	})
	return first
}

// overlapping returns a rule of the viewer's with a pattern that matches
// something which the subscription can match too, or noRule.
func (t *trie) overlapping(subscription string, v viewer) int {
	return t.overlap(subscription, reach(subscription, nil, 0), v)
}

// overlap takes the positions in the subscription, in rising order, that the way to t can lead to.
func (t *trie) overlap(subscription string, positions []int, v viewer) int {
	if t == nil || len(positions) == 0 || t.below.firstShared(v.rules) == noRule {
		return noRule
	}
	id := noRule
	if positions[len(positions)-1] == len(subscription) {
		id = t.ending.firstShared(v.rules)
	}
	if id == noRule && t.star != nil {
		var rest []int
		for at := positions[0]; at <= len(subscription); at++ {
			rest = append(rest, at)
		}
		id = t.star.overlap(subscription, rest, v)
	}
	if id == noRule && t.user != nil && v.user != "" {
		after := positions
		for i := range len(v.user) {
			after = step(subscription, after, v.user[i])
		}
		id = t.user.overlap(subscription, after, v)
	}
	for i := 0; id == noRule && i < len(t.labels); i++ {
		if child := t.children[i]; child.below.firstShared(v.rules) != noRule {
			id = child.overlap(subscription, step(subscription, positions, t.labels[i]), v)
		}
	}
	return id
}

// step returns the positions that one more byte leads to.
func step(subscription string, positions []int, label byte) (next []int) {
	for _, at := range positions {
		switch {
		case at == len(subscription):
		case subscription[at] == label:
			next = reach(subscription, next, at+1)
		case subscription[at] == wordsMark[0], subscription[at] == wordMark[0] && label != '.':
			next = reach(subscription, next, at)
		}
	}
	return next
}

// reach adds a position, and the next one if a wildcard there can end.
func reach(subscription string, positions []int, at int) []int {
	if len(positions) == 0 || positions[len(positions)-1] < at {
		positions = append(positions, at)
	}
	if at < len(subscription) && (subscription[at] == wordMark[0] || subscription[at] == wordsMark[0]) {
		return reach(subscription, positions, at+1)
	}
	return positions
}
