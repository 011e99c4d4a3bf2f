package gateway

import (
	"context"
	"net/netip"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/route"
)

// reminderInterval is how often the log lists the connections that rest on an old password.
const reminderInterval = 10 * time.Minute

func (s *session) endOldPassword() {
	s.close(amqp.UnauthorizedAccess, "the old password has expired; connect again with the new one")
}

// noteOldPassword reports a new session that came with an old password. If that ended during
// the handshake, watchOldPasswords has not seen the session, so it is closed here.
func (g *Gateway) noteOldPassword(s *session) {
	if old := g.table.Load().OldPassword(&s.Client); old != nil {
		g.events.OldPasswordUsed(s.who(), old.Until)
		if old.Ended() {
			s.endOldPassword()
		}
	}
}

// watchOldPasswords closes the sessions whose old password ends, and reports the others.
// It returns when ctx ends, or no old password in the table works any more.
func (g *Gateway) watchOldPasswords(ctx context.Context, t *route.Table) {
	passwords := t.OldPasswords()
	var reported time.Time
	for len(passwords) > 0 {
		// What ends from here on is still in the list, and so causes another round.
		wait, working := reminderInterval, passwords[:0]
		for _, old := range passwords {
			if old.Ended() {
				continue
			}
			if working = append(working, old); !old.Until.IsZero() {
				wait = min(wait, time.Until(old.Until))
			}
		}
		passwords = working
		if time.Since(reported) >= reminderInterval {
			reported = time.Now()
			g.reportOldPasswords(t)
		}
		next := time.After(min(wait, reminderInterval-time.Since(reported)))
		for _, s := range g.sessions.all() {
			if old := t.OldPassword(&s.Client); old != nil && old.Ended() {
				s.endOldPassword()
			}
		}
		if len(passwords) > 0 {
			select {
			case <-next:
			case <-ctx.Done():
				return
			}
		}
	}
}

// reportOldPasswords writes one line for each user and address, since an application may hold thousands of connections.
func (g *Gateway) reportOldPasswords(t *route.Table) {
	type holder struct {
		route, user string
		address     netip.Addr
	}
	holderOf := func(s *session) holder { return holder{s.Route, s.User, s.Source.Addr()} }
	var oldest []*session
	connections := map[holder]int{}
	for _, s := range g.sessions.all() {
		if old := t.OldPassword(&s.Client); old != nil && !old.Ended() {
			if connections[holderOf(s)]++; connections[holderOf(s)] == 1 {
				oldest = append(oldest, s)
			}
		}
	}
	for _, s := range oldest {
		g.events.OldPasswordHeld(s.who(), connections[holderOf(s)], t.OldPassword(&s.Client).Until)
	}
}
