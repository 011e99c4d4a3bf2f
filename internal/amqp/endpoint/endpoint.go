// Package endpoint is the server's end of an AMQP 1.0 connection: sessions, links,
// flow control and heartbeats. A Handler supplies the nodes.
//
// Links are not resumed, and there are no transactions or filters.
package endpoint

import (
	"cmp"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

// Limits of one connection. The client is told the first three.
const (
	maxFrameSize     = 64 << 10
	maxSessions      = 64
	maxLinks         = 128      // a detached link counts until its deliveries are settled
	maxHeldBytes     = 64 << 20 // of messages that are arriving, or that wait to be settled
	maxUnreadBytes   = 4 << 20  // of frames that the client has yet to read
	maxUnsettledSent = 8192     // in a session; sending pauses there
	minIdleTimeout   = 100 * time.Millisecond
	closeTimeout     = 2 * time.Second
	leavingTimeout   = 30 * time.Second // for one write to a client that has stopped sending
	settleTimeout    = 10 * time.Minute // for the handler to settle another delivery of such a client
)

// DynamicPrefix starts the address of every dynamic node. The rest cannot be guessed.
const DynamicPrefix = "$dynamic/"

// Config says how a connection is served. Only Handler is required.
type Config struct {
	Handler Handler

	// Product is the open frame's container id and its product property.
	Product string
	// AnonymousRelay admits sending links without an address, and says so in the open frame.
	AnonymousRelay bool
	// Credit bounds a link's deliveries that the handler has yet to settle; 32 by default.
	Credit uint32
	// MaxMessageSize bounds a message from the client; 1 MiB by default.
	MaxMessageSize uint32
	// HandlerLimit, if set, returns the size above which the handler now rejects messages, or 0.
	// An attach announces that if it is the lower one. It must not block.
	HandlerLimit func() uint64
	// IdleTimeout is how long the client may be silent; two minutes by default.
	IdleTimeout time.Duration
}

// announcedSize returns the max-message-size for an attach.
func (c Config) announcedSize() uint64 {
	own := uint64(c.MaxMessageSize)
	if c.HandlerLimit == nil {
		return own
	}
	return min(own, cmp.Or(c.HandlerLimit(), own))
}

func (c Config) withDefaults() Config {
	c.Product = cmp.Or(c.Product, "amqp-gw")
	c.Credit = cmp.Or(c.Credit, 32)
	c.MaxMessageSize = cmp.Or(c.MaxMessageSize, 1<<20)
	c.IdleTimeout = cmp.Or(c.IdleTimeout, 2*time.Minute)
	return c
}

// Node is what a link attaches to.
type Node struct {
	Address string // "" for the anonymous relay
	Dynamic bool   // the link asks for a new node, and Address was made up for it
}

// Handler admits links, or refuses one with an error. Its methods, and the functions that they
// return, are called one at a time by the goroutine that runs Serve. No frame is read meanwhile.
type Handler interface {
	// Source returns the queue that the client's receiving link takes messages from.
	Source(Node) (*Queue, *amqp.Error)
	// Target returns the function that takes each whole message of the client's sending link.
	Target(Node) (func(*Delivery), *amqp.Error)
	// Detached is called once for each admitted link when it is gone, at the latest before Serve
	// returns. The role is the client's.
	Detached(Node, amqp.Role)
}

// remaining is what is left of an allowance that the peer counted from its own mark, now that
// ours has moved on. Marks are serial numbers, which wrap (parts 2.5.6 and 2.6.7).
func remaining(allowance, theirs, ours uint32) uint32 {
	return allowance - min(allowance, ours-theirs)
}
