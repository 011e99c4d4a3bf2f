package enforce

import (
	"slices"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

// A client that followed a redirect would dial past the gateway and its policy, and
// one that did not would still learn the name of an internal host.

// hostKeys are the entries of an error's info that say where to go instead:
// those of part 2.8.16, and the list that Qpid JMS reads.
var hostKeys = []string{"hostname", "network-host", "port", "failover-server-list"}

// withoutRedirect returns a performative from the broker without the hosts in its error, or nil if it names none.
func (e *Enforcer) withoutRedirect(code amqp.Code, performative amqp.Value) (amqp.Value, error) {
	if e.rules.KeepRedirects || e.rules.Grant == nil {
		return nil, nil
	}
	return withoutHosts(code, performative)
}

// errorFields says which field of a composite value holds an error, or a state that may hold one.
var errorFields = map[amqp.Code]int{
	amqp.CodeClose: 0, amqp.CodeEnd: 0, amqp.CodeDetach: 2, amqp.CodeDisposition: 4,
	amqp.CodeTransactionalState: 1, amqp.CodeRejected: 0,
}

// withoutHosts follows a composite value down to its error. The codec has bounded the depth.
func withoutHosts(code amqp.Code, v amqp.Value) (amqp.Value, error) {
	if code == amqp.CodeError {
		return errorWithoutHosts(v)
	}
	index, ok := errorFields[code]
	if !ok {
		return nil, nil
	}
	fields := v.Fields(code)
	var field amqp.Value
	for range index + 1 {
		field = fields.Raw("a field")
	}
	if field == nil {
		return nil, fields.Err()
	}
	changed, err := withoutHosts(stateCode(field), field)
	if changed == nil || err != nil {
		return nil, err
	}
	return v.WithField(index, changed)
}

func errorWithoutHosts(v amqp.Value) (amqp.Value, error) {
	fields := v.Fields(amqp.CodeError)
	name, _ := textOf(fields.Raw("condition"))
	fields.Raw("description")
	info := fields.Raw("info")
	// The description goes too, because Artemis names the host there.
	const instead = "the broker sent a redirect, which the gateway does not pass on"
	switch condition := amqp.Condition(name); {
	case fields.Err() != nil:
		return nil, fields.Err()
	case condition == amqp.ConnectionRedirect:
		return amqp.NewError(amqp.ConnectionForced, instead).Encode(), nil
	case condition == amqp.LinkRedirect:
		return amqp.NewError(amqp.DetachForced, instead).Encode(), nil
	}
	var kept []amqp.Value
	found := false
	err := eachEntry(info, func(key, value amqp.Value) error {
		if name, _ := textOf(key); slices.Contains(hostKeys, name) {
			found = true
		} else {
			kept = append(kept, key, value)
		}
		return nil
	})
	if !found || err != nil {
		return nil, err
	}
	const infoField = 2
	return v.WithField(infoField, amqp.Map(kept...))
}
