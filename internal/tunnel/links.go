package tunnel

import (
	"errors"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/enforce"
	"github.com/amqp-gw/amqp-gw/policy"
)

// ErrUnwatched is Regrant's answer for a connection that began without Rules.
// Nobody knows what its links are attached to, so it can only be closed.
var ErrUnwatched = errors.New("the client must connect again, because the connection began without a policy or audit mode and its links are unknown")

// KindUnwatched is the kind of that answer in a preview.
const KindUnwatched enforce.Kind = "unwatched"

// Watched reports whether the connection's links are known.
func (t *Tunnel) Watched() bool { return t.enforcer != nil }

// Regrant makes later decisions use grant, where nil allows everything. It returns an error if
// a link that is attached would now be refused; the caller then closes the tunnel.
func (t *Tunnel) Regrant(grant *policy.Grant, mode enforce.Mode) error {
	switch {
	case t.Watched():
		return t.enforcer.Regrant(grant, mode)
	case grant != nil && mode == enforce.Enforcing:
		return ErrUnwatched
	}
	return nil
}

// Preview returns what enforcing a grant would refuse.
func (t *Tunnel) Preview(grant *policy.Grant) []enforce.Denial {
	if !t.Watched() {
		return []enforce.Denial{{Kind: KindUnwatched, Reason: ErrUnwatched.Error()}}
	}
	return t.enforcer.Preview(grant)
}

// Links is [enforce.Monitor.Links].
func (t *Tunnel) Links(limit int) (links []enforce.Link, count int) {
	if !t.Watched() {
		return nil, 0
	}
	return t.enforcer.Links(limit)
}

// Sample is [enforce.Monitor.Sample].
func (t *Tunnel) Sample(elapsed time.Duration) []enforce.Traffic {
	if !t.Watched() {
		return nil
	}
	return t.enforcer.Sample(elapsed)
}
