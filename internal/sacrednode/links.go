package sacrednode

import (
	"context"
	"slices"
	"time"

	"github.com/amqp-gw/amqp-gw/beepbridge"
	"github.com/amqp-gw/amqp-gw/internal/enforce"
	"github.com/amqp-gw/amqp-gw/policy"
)

// A link is one that the client has attached.
type link struct {
	policy.Link
	tally enforce.Tally
}

// Watched reports true, since the node always knows its links.
func (n *Node) Watched() bool { return true }

// Regrant makes later decisions use grant. It returns an error if that refuses a link which is attached.
func (n *Node) Regrant(grant *policy.Grant, mode enforce.Mode) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.monitor.SetGrant(grant, mode)
	for _, l := range n.links {
		if _, denial := n.monitor.JudgeLink(&l.tally, l.Link); denial != nil {
			return denial
		}
		n.monitor.LogLink(&l.tally, l.Link)
	}
	return nil
}

// Preview returns what enforcing a grant would refuse.
func (n *Node) Preview(grant *policy.Grant) (denials []enforce.Denial) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, l := range n.links {
		if denial := n.monitor.PreviewLink(grant, &l.tally, l.Link); denial != nil {
			denials = append(denials, *denial)
		}
	}
	return denials
}

// Links is [enforce.Monitor.Links].
func (n *Node) Links(limit int) (links []enforce.Link, count int) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.monitor.Links(limit)
}

// Sample is [enforce.Monitor.Sample].
func (n *Node) Sample(elapsed time.Duration) []enforce.Traffic {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.monitor.Sample(elapsed)
}

func (n *Node) attach(asked policy.Link) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	l := &link{Link: asked}
	// Only an anonymous relay's messages would need checks of their own, and there is none here.
	if _, denial := n.monitor.JudgeLink(&l.tally, asked); denial != nil {
		n.monitor.Report.Denied(*denial)
		return denial
	}
	n.links = append(n.links, l)
	n.monitor.Attach(&l.tally, asked)
	return nil
}

// find returns the index of the oldest link to that node, or -1. The hooks do not tell such links apart.
func (n *Node) find(like policy.Link) int {
	return slices.IndexFunc(n.links, func(l *link) bool { return l.Direction == like.Direction && l.Address == like.Address })
}

func (n *Node) detach(like policy.Link) {
	n.mu.Lock()
	defer n.mu.Unlock()
	i := n.find(like)
	n.monitor.Detach(&n.links[i].tally)
	n.links = slices.Delete(n.links, i, i+1)
}

// endLinks logs the end of the links that are left when the connection has closed.
func (n *Node) endLinks() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, l := range n.links {
		n.monitor.Detach(&l.tally)
	}
}

func (n *Node) checkSize(size int) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	denial := n.monitor.JudgeSize(beepbridge.Address, uint64(size))
	if !n.monitor.Refuses(denial) {
		return nil
	}
	n.monitor.Report.Denied(*denial)
	return denial
}

func (n *Node) maxSize() uint64 {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.monitor.MaxMessageSize()
}

// passing counts a request or a reply, and has a request wait for its user's rate. The client then runs out of credit.
func (n *Node) passing(ctx context.Context, on policy.Link, size int) {
	for wait := n.count(on, uint64(size)); wait > 0; wait = n.count(on, uint64(size)) {
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
	}
}

// count counts a message, unless that must wait first.
func (n *Node) count(on policy.Link, size uint64) (wait time.Duration) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if on.Direction == policy.Send {
		wait = n.monitor.Pace(1, size)
		n.monitor.EndRun(wait)
	}
	if i := n.find(on); i >= 0 && wait == 0 {
		n.links[i].tally.Count(size)
	}
	return wait
}
