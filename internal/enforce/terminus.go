package enforce

import (
	"errors"
	"fmt"
	"slices"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/policy"
)

// readRequest reads all that the policy asks about a client's attach.
func (e *Enforcer) readRequest(attach amqp.Attach, direction policy.Direction) (policy.Link, error) {
	asked, err := e.readTerminus(attach, direction)
	if err != nil {
		return asked, err
	}
	// The client's own terminus is not judged. It must still have the right type,
	// or a broker could take it for the terminus that is.
	if direction == policy.Send && attach.Source != nil {
		_, err = amqp.DecodeSource(attach.Source)
	} else if direction == policy.Receive && attach.Target != nil {
		_, err = amqp.DecodeTarget(attach.Target)
	}
	if err != nil {
		return asked, err
	}
	asked.LinkCapabilities = slices.Concat(attach.OfferedCapabilities, attach.DesiredCapabilities)
	asked.Properties, err = readProperties(attach.Properties)
	return asked, err
}

// readTerminus reads the broker's end of a link from either peer's attach.
func (e *Enforcer) readTerminus(attach amqp.Attach, direction policy.Direction) (policy.Link, error) {
	end := policy.Link{Direction: direction, NoAddress: true, Name: attach.Name, Container: e.container}
	terminus := attach.Target
	if direction == policy.Receive {
		terminus = attach.Source
	}
	if terminus == nil {
		return end, nil
	}
	var address amqp.Value
	code, _, err := terminus.Described()
	switch {
	case err != nil:
	case direction == policy.Receive:
		var source amqp.Source
		source, err = amqp.DecodeSource(terminus)
		address, end.Dynamic, end.Capabilities = source.Address, source.Dynamic, source.Capabilities
		expiry, _ := textOf(source.ExpiryPolicy)
		end.Durable, end.NeverExpires = source.Durable.Value != 0, expiry == "never"
		if err == nil {
			end.Bindings, err = readBindings(source.Filter)
		}
	case code == amqp.CodeCoordinator:
		end.Coordinator = true
	default:
		var target amqp.Target
		target, err = amqp.DecodeTarget(terminus)
		address, end.Dynamic, end.Capabilities = target.Address, target.Dynamic, target.Capabilities
		end.Durable = target.Durable.Value != 0
	}
	if err != nil || address == nil {
		return end, err
	}
	// Only a string is accepted, because some brokers take any other type for no address at all.
	end.NoAddress = false
	if end.Address, err = address.Text(); err != nil {
		return end, fmt.Errorf("address: %w", err)
	}
	return end, nil
}

// excludesRejected reports whether a source lists the outcomes that it supports, and rejected is not one.
func excludesRejected(source amqp.Value) bool {
	s, err := amqp.DecodeSource(source)
	return err == nil && len(s.Outcomes) > 0 && !slices.Contains(s.Outcomes, "amqp:rejected:list")
}

// readProperties reads a link's properties. A value that is not text becomes "".
func readProperties(properties amqp.Value) (map[string]string, error) {
	var read map[string]string
	err := eachEntry(properties, func(key, value amqp.Value) error {
		name, ok := textOf(key)
		if !ok {
			return errors.New("a link property's name is not a symbol")
		}
		if _, twice := read[name]; twice {
			return fmt.Errorf("the link property %.64q is given twice", name)
		}
		if read == nil {
			read = map[string]string{}
		}
		read[name], _ = textOf(value)
		return nil
	})
	return read, err
}

func textOf(v amqp.Value) (string, bool) {
	read := amqp.Value.Text
	if v.IsSymbol() {
		read = amqp.Value.Symbol
	}
	text, err := read(v)
	if err != nil {
		return "", false
	}
	return text, true
}

func eachEntry(m amqp.Value, visit func(key, value amqp.Value) error) error {
	entries, err := m.Map()
	for err == nil && entries.Len() > 0 {
		var key, value amqp.Value
		if key, err = entries.Next(); err != nil {
			break
		}
		if value, err = entries.Next(); err == nil {
			err = visit(key, value)
		}
	}
	return err
}
