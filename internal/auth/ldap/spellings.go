package ldap

import (
	"sync"

	"github.com/amqp-gw/amqp-gw/internal/auth"
)

const maxSpellings = 100_000

// spellings remembers which account the directory has found under each name. That cannot be
// told from the name: ann.lee@corp.example may open alee, and ann@corp.example need not open ann.
type spellings struct {
	mu       sync.Mutex
	accounts map[string]string // both folded
}

func (s *spellings) add(user, account string) {
	user, account = auth.FoldName(user), auth.FoldName(account)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.accounts == nil {
		s.accounts = map[string]string{}
	}
	if _, known := s.accounts[user]; !known && len(s.accounts) >= maxSpellings {
		for forgotten := range s.accounts { // Its next login brings it back.
			delete(s.accounts, forgotten)
			break
		}
	}
	s.accounts[user] = account
}

func (s *spellings) account(user string) (account string, known bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	account, known = s.accounts[auth.FoldName(user)]
	return account, known
}

// Account implements auth.Directory. A login teaches it the account before the password is tried,
// so even the first verdict under a new spelling meets that account's back-off.
func (d *Directory) Account(user string) string {
	if account, known := d.spellings.account(user); known {
		return account
	}
	// Names that open no account are joined too, or the back-off would tell which do.
	if f := d.forest.Load(); f != nil {
		if name, domain := f.split(user); domain != "" {
			return auth.FoldName(name)
		}
	}
	return auth.FoldName(user)
}
