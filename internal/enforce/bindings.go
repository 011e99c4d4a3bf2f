package enforce

import (
	"fmt"
	"slices"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

// Broker-J takes a routing key from the application properties of a message, and binds a
// subscription by the filters of its source.
var (
	keyProperties  = [...]string{keyProperty, otherKeyProperty}
	bindingFilters = []string{"apache.org:legacy-amqp-direct-binding:string", "apache.org:legacy-amqp-topic-binding:string"}
	bindingCodes   = []uint64{0x468c_0000_0000, 0x468c_0000_0001}
)

const keyProperty, otherKeyProperty = "routing-key", "routing_key"

// appendKeyProperties appends the routing keys in a message's application properties. The broker heeds only strings.
func appendKeyProperties(keys [][]byte, application amqp.Value) ([][]byte, error) {
	_, entries, err := application.Described()
	if err != nil {
		return nil, err
	}
	for _, name := range keyProperties {
		value, err := entries.Lookup(name)
		if err == nil && value.IsString() {
			var key []byte
			key, err = value.TextBytes()
			keys = append(keys, key)
		}
		if err != nil {
			return nil, fmt.Errorf("the application property %s: %w", name, err)
		}
	}
	return keys, nil
}

// readBindings returns the keys of a source's binding filters. A filter is known by its descriptor, whatever its name.
func readBindings(filters amqp.Value) (keys []string, err error) {
	err = eachEntry(filters, func(_, filter amqp.Value) error {
		if filter.IsNull() || filter[0] != describedFormat {
			return nil
		}
		descriptor, value, err := amqp.Cut(filter[1:])
		if err != nil {
			return err
		}
		name, _ := textOf(descriptor)
		if code, err := descriptor.Ulong(); err == nil && slices.Contains(bindingCodes, code) || slices.Contains(bindingFilters, name) {
			// The broker refuses a key that is not text.
			key, _ := textOf(value)
			keys = append(keys, key)
		}
		return nil
	})
	return keys, err
}
