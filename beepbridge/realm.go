package beepbridge

import (
	"slices"
	"strings"
)

// realms decide what a name means. They are fixed by the first challenge, or servers that
// list theirs differently would give one name to two accounts.
type realms struct {
	home    string // of a name without a realm
	offered []string
}

func (b *Bridge) learn(offered []string) *realms {
	if b.realms.Load() == nil {
		r := &realms{home: b.options.Realm, offered: slices.Clone(offered)}
		if r.home == "" && len(offered) > 0 {
			r.home = offered[0]
		}
		b.realms.CompareAndSwap(nil, r)
	}
	return b.realms.Load()
}

// split takes off the longest "@realm" that was offered. Any other @ is part of the user's name.
func (r *realms) split(name string) (user, realm string) {
	user, realm = name, r.home
	for _, offered := range r.offered {
		if rest, found := strings.CutSuffix(name, "@"+offered); found && offered != "" && rest != "" && len(rest) < len(user) {
			user, realm = rest, offered
		}
	}
	return user, realm
}

// name returns the shortest spelling that opens the same account.
func (r *realms) name(spelling string) string {
	user, realm := r.split(spelling)
	if bare, home := r.split(user); bare == user && home == realm {
		return user
	}
	return spelling
}

// Account returns the one name of the account that user spells: "alice" in the Bridge's own
// realm, also for "alice@that-realm", and "alice@other" in any other that the server offers.
// Until a server has named its realms, it returns user.
func (b *Bridge) Account(user string) string {
	if r := b.realms.Load(); r != nil {
		return r.name(user)
	}
	return user
}
