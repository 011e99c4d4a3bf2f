package enforce

import (
	"fmt"
	"slices"
	"strings"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/policy"
)

// A receiver with a null source asks for whatever the broker keeps under the link's name (part 2.6.3).
// Credit would then take messages from that node, and a detach would delete it, so neither may reach
// the broker before its answer is judged. A refusal closes the connection, because a client answers
// the closing of a link with the very detach that deletes.

// hasNullSource leaves out a link that offers "global". Brokers heed that capability only
// where it is desired, and the policy does not tell the two lists apart. It also leaves out one that
// brings outcomes for earlier deliveries, which the broker would apply before it answers.
func hasNullSource(attach amqp.Attach) bool {
	return attach.Role == amqp.Receiver && attach.Source == nil && attach.Unsettled == nil &&
		!slices.Contains(attach.OfferedCapabilities, "global")
}

// sharesNullSource reports whether l would share its name with an earlier link while one of the two
// awaits its source. Proton-J takes them for one link, so the other's handle could reach that source.
func sharesNullSource(earlier, l *link) bool {
	return earlier.awaitsSource || l.awaitsSource && (earlier.client == active || earlier.broker == notStarted)
}

func (e *Enforcer) denyEarlyUse(l *link, code amqp.Code) error {
	return e.denyConnection(l.deny(KindReceive,
		fmt.Sprintf("the link %.64q was attached with a null source, so the client must wait for the broker's attach before it sends a %v", l.name, code)))
}

// judgeReturnedSource judges the broker's answer to a null source. An answer with none says that there is no such node.
func (e *Enforcer) judgeReturnedSource(l *link, attach amqp.Attach, returned policy.Link) error {
	if attach.Source != nil {
		// The subscription's own name was judged at the client's attach, which alone says whether it is global.
		returned.Durable, returned.Dynamic = false, false
		if slices.Contains(l.termini[0].LinkCapabilities, "global") {
			// A broker may answer with the subscription's queue, and a grant names that without the suffix.
			returned.Address = strings.TrimSuffix(returned.Address, e.rules.Dialect.Traits().GlobalSuffix)
		}
		l.termini = append(l.termini, returned)
		if denial := e.judgeLink(l); denial != nil {
			denial.Address = clip(returned.Address)
			denial.Reason = fmt.Sprintf("%s, the source of the subscription %.64q", denial.Reason, l.name)
			return e.denyConnection(denial)
		}
	}
	l.awaitsSource = false
	return nil
}
