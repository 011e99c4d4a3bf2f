package policy

import (
	"regexp"
	"strconv"

	"github.com/dustin/go-humanize"
	"go.yaml.in/yaml/v3"
)

// MaxMessageRate returns how many messages the user may send in a second; 0 is no limit.
func (g *Grant) MaxMessageRate() int { return g.maxMessageRate }

// MaxSendRate returns how many bytes of messages the user may send in a second; 0 is no limit.
func (g *Grant) MaxSendRate() uint64 { return g.maxSendRate }

var perSecond = regexp.MustCompile(`^(.*?) ?/ ?(?i:s|sec|second)$`)

func (p *parser) messageRate(node *yaml.Node) int {
	amount := perSecond.ReplaceAllString(node.Value, "$1")
	rate, err := strconv.ParseInt(amount, 10, 32)
	if err != nil || rate < 1 || amount == node.Value {
		p.add(node.Line, "max_message_rate: "+quote(node.Value)+" is not a whole number of messages a second, such as 500/s; for no limit, remove the key")
	}
	return int(rate)
}

// A unit that ends in a small b would be bits to a network's operator.
var inBits = regexp.MustCompile(`[kKmMgGtT]i?b$`)

func (p *parser) sendRate(node *yaml.Node) uint64 {
	amount := perSecond.ReplaceAllString(node.Value, "$1")
	rate, err := humanize.ParseBytes(amount)
	switch {
	case err != nil || rate == 0 || amount == node.Value || !sizeForm.MatchString(amount):
		p.add(node.Line, "max_send_rate: "+quote(node.Value)+" is not a number of bytes a second, such as 10MiB/s; for no limit, remove the key")
	case inBits.MatchString(amount):
		p.add(node.Line, "max_send_rate: "+quote(node.Value)+" could mean bits; write bytes with a capital B, such as 10MiB/s")
	}
	return rate
}
