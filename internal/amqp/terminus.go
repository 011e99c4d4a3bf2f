package amqp

// Source is where a link's messages come from (part 3.5.3).
type Source struct {
	Address               Value
	Durable               Optional[uint32]
	ExpiryPolicy          Value
	Timeout               Optional[uint32]
	Dynamic               bool
	DynamicNodeProperties Value
	DistributionMode      Value
	Filter                Value
	DefaultOutcome        Value
	Outcomes              []string
	Capabilities          []string
}

// DecodeSource reads the fields of source.
func DecodeSource(v Value) (Source, error) {
	f := v.Fields(CodeSource)
	s := Source{
		Address:               f.Raw("address"),
		Durable:               optional(&f, "durable", Value.Uint),
		ExpiryPolicy:          f.Raw("expiry-policy"),
		Timeout:               optional(&f, "timeout", Value.Uint),
		Dynamic:               OrZero(&f, "dynamic", Value.Bool),
		DynamicNodeProperties: f.rawMap("dynamic-node-properties"),
		DistributionMode:      f.Raw("distribution-mode"),
		Filter:                f.rawMap("filter"),
		DefaultOutcome:        f.Raw("default-outcome"),
		Outcomes:              OrZero(&f, "outcomes", Value.Symbols),
		Capabilities:          OrZero(&f, "capabilities", Value.Symbols),
	}
	return s, f.Err()
}

// Encode is the inverse of DecodeSource.
func (s Source) Encode() Value {
	return Composite(CodeSource, s.Address, s.Durable.encode(Uint), s.ExpiryPolicy, s.Timeout.encode(Uint),
		trueOrNull(s.Dynamic), s.DynamicNodeProperties, s.DistributionMode, s.Filter, s.DefaultOutcome,
		Symbols(s.Outcomes), Symbols(s.Capabilities))
}

// Target is where a link's messages go (part 3.5.4).
type Target struct {
	Address               Value
	Durable               Optional[uint32]
	ExpiryPolicy          Value
	Timeout               Optional[uint32]
	Dynamic               bool
	DynamicNodeProperties Value
	Capabilities          []string
}

// DecodeTarget reads the fields of target.
func DecodeTarget(v Value) (Target, error) {
	f := v.Fields(CodeTarget)
	t := Target{
		Address:               f.Raw("address"),
		Durable:               optional(&f, "durable", Value.Uint),
		ExpiryPolicy:          f.Raw("expiry-policy"),
		Timeout:               optional(&f, "timeout", Value.Uint),
		Dynamic:               OrZero(&f, "dynamic", Value.Bool),
		DynamicNodeProperties: f.rawMap("dynamic-node-properties"),
		Capabilities:          OrZero(&f, "capabilities", Value.Symbols),
	}
	return t, f.Err()
}

// Encode is the inverse of DecodeTarget.
func (t Target) Encode() Value {
	return Composite(CodeTarget, t.Address, t.Durable.encode(Uint), t.ExpiryPolicy, t.Timeout.encode(Uint),
		trueOrNull(t.Dynamic), t.DynamicNodeProperties, Symbols(t.Capabilities))
}
