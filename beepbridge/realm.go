package beepbridge

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/amqp-gw/amqp-gw/internal/sacred"
)

// realms decide what a name means. They are fixed by the first good login, or servers that
// list theirs differently would give one name to two accounts.
type realms struct {
	home    string // of a name without a realm
	offered []string
}

// realmsAmong returns the fixed realms, or else those that a server's offer would make.
func (b *Bridge) realmsAmong(offered []string) *realms {
	if fixed := b.realms.Load(); fixed != nil {
		return fixed
	}
	r := &realms{home: b.options.Realm, offered: offered}
	if r.home == "" && len(offered) > 0 {
		r.home = offered[0]
	}
	return r
}

// authenticate logs in to the account that name spells.
func (b *Bridge) authenticate(ctx context.Context, client *sacred.Client, name, password string) error {
	var used *realms
	err := client.LoginChoosing(ctx, password, func(offered []string) (user, realm string) {
		used = b.realmsAmong(offered)
		return used.split(name)
	})
	if err != nil {
		return err
	}
	return b.fixRealms(used)
}

func (b *Bridge) fixRealms(used *realms) error {
	b.realms.CompareAndSwap(nil, used)
	if fixed := b.realms.Load(); fixed.home != used.home || !slices.Equal(fixed.offered, used.offered) {
		return fmt.Errorf("%w: its realms differ from another server's", sacred.ErrRealm)
	}
	return nil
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
// Until a login has succeeded, it returns user.
func (b *Bridge) Account(user string) string {
	if r := b.realms.Load(); r != nil {
		return r.name(user)
	}
	return user
}
