package policy

import "slices"

// A JMS client unsubscribes by attaching with a null source under the subscription's name, and
// then closing the link. The broker finds the subscription by that name and the container id,
// or by the name alone if the link desires the capability "global".

func isGlobal(link Link) bool { return slices.Contains(link.LinkCapabilities, "global") }

func (j *judge) nullSource(link Link) Decision {
	if j.dialect.nullSource != nil {
		return j.dialect.nullSource(j, link)
	}
	if isGlobal(link) {
		return refuse("the global subscription " + quote(link.Name) + " belongs to no container id, so the policy cannot tell whose it is")
	}
	return j.ownContainer(link)
}

// ownContainer allows what the broker keeps under the client's container id, if a rule vouches for that id.
func (j *judge) ownContainer(link Link) Decision {
	if j.needs != nil && IsLiteral(link.Container) {
		addEntry(&j.needs.Exact, "containers", link.Container)
		return Decision{Allowed: true}
	}
	for _, id := range j.viewer.rules {
		if r := &j.grant.policy.rules[id]; r.selectors[byContainer] != nil {
			return Decision{Allowed: true, Rule: r.name, Reason: "the subscription belongs to a container id that the rule names"}
		}
	}
	return refuse(`JMS unsubscribe, or any link with a null source, needs a rule whose "containers" match the client's container id`)
}

// artemisNullSource asks what subscribing asks. The container id proves nothing there, since
// it is only the start of a queue's name, and the broker takes any queue that has the name.
func (j *judge) artemisNullSource(link Link) Decision {
	link.Durable, link.Capabilities = true, []string{"topic", "shared"}
	if isGlobal(link) {
		link.Capabilities = append(link.Capabilities, "global")
	}
	return j.artemisLink(link)
}
