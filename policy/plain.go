package policy

// Plain is the dialect in which an address is a name and nothing more.
const Plain Dialect = 0

var plain = dialectSpec{
	name:       "plain",
	patterns:   func(marked string) []string { return []string{queueMark + marked} },
	address:    func(j *judge, address []byte) Decision { return j.named(queueMark, address) },
	management: []string{"$management", "*/$management", "$cbs"},
}
