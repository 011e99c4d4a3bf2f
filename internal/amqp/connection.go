package amqp

// Open starts a connection (part 2.7.1).
type Open struct {
	ContainerID         string
	Hostname            string
	MaxFrameSize        Optional[uint32]
	ChannelMax          Optional[uint16]
	IdleTimeOut         Optional[uint32]
	OutgoingLocales     []string
	IncomingLocales     []string
	OfferedCapabilities []string
	DesiredCapabilities []string
	Properties          Value
}

// DecodeOpen reads the fields of open.
func DecodeOpen(v Value) (Open, error) {
	f := v.Fields(CodeOpen)
	o := Open{
		ContainerID:         Required(&f, "container-id", Value.Text),
		Hostname:            OrZero(&f, "hostname", Value.Text),
		MaxFrameSize:        optional(&f, "max-frame-size", Value.Uint),
		ChannelMax:          optional(&f, "channel-max", Value.Ushort),
		IdleTimeOut:         optional(&f, "idle-time-out", Value.Uint),
		OutgoingLocales:     OrZero(&f, "outgoing-locales", Value.Symbols),
		IncomingLocales:     OrZero(&f, "incoming-locales", Value.Symbols),
		OfferedCapabilities: OrZero(&f, "offered-capabilities", Value.Symbols),
		DesiredCapabilities: OrZero(&f, "desired-capabilities", Value.Symbols),
		Properties:          f.rawMap("properties"),
	}
	return o, f.Err()
}

// Encode is the inverse of DecodeOpen.
func (o Open) Encode() Value {
	return Composite(CodeOpen, Text(o.ContainerID), TextOrNull(o.Hostname), o.MaxFrameSize.encode(Uint),
		o.ChannelMax.encode(Ushort), o.IdleTimeOut.encode(Uint), Symbols(o.OutgoingLocales),
		Symbols(o.IncomingLocales), Symbols(o.OfferedCapabilities), Symbols(o.DesiredCapabilities), o.Properties)
}

// Property returns one of the peer's textual properties, such as "product", or "".
func (o Open) Property(name string) string {
	v, _ := o.Properties.Lookup(name)
	if symbol, err := v.Symbol(); err == nil {
		return symbol
	}
	text, _ := v.Text()
	return text
}

// Close ends a connection (part 2.7.9).
type Close struct {
	Error *Error
}

// DecodeClose reads the fields of close.
func DecodeClose(v Value) (Close, error) {
	f := v.Fields(CodeClose)
	c := Close{
		Error: OrZero(&f, "error", DecodeErrorField),
	}
	return c, f.Err()
}

// Encode is the inverse of DecodeClose.
func (c Close) Encode() Value {
	return Composite(CodeClose, c.Error.Encode())
}

// Begin starts a session (part 2.7.2).
type Begin struct {
	RemoteChannel       Optional[uint16]
	NextOutgoingID      uint32
	IncomingWindow      uint32
	OutgoingWindow      uint32
	HandleMax           Optional[uint32]
	OfferedCapabilities []string
	DesiredCapabilities []string
	Properties          Value
}

// DecodeBegin reads the fields of begin.
func DecodeBegin(v Value) (Begin, error) {
	f := v.Fields(CodeBegin)
	b := Begin{
		RemoteChannel:       optional(&f, "remote-channel", Value.Ushort),
		NextOutgoingID:      Required(&f, "next-outgoing-id", Value.Uint),
		IncomingWindow:      Required(&f, "incoming-window", Value.Uint),
		OutgoingWindow:      Required(&f, "outgoing-window", Value.Uint),
		HandleMax:           optional(&f, "handle-max", Value.Uint),
		OfferedCapabilities: OrZero(&f, "offered-capabilities", Value.Symbols),
		DesiredCapabilities: OrZero(&f, "desired-capabilities", Value.Symbols),
		Properties:          f.rawMap("properties"),
	}
	return b, f.Err()
}

// Encode is the inverse of DecodeBegin.
func (b Begin) Encode() Value {
	return Composite(CodeBegin, b.RemoteChannel.encode(Ushort), Uint(b.NextOutgoingID), Uint(b.IncomingWindow),
		Uint(b.OutgoingWindow), b.HandleMax.encode(Uint), Symbols(b.OfferedCapabilities),
		Symbols(b.DesiredCapabilities), b.Properties)
}

// End ends a session (part 2.7.8).
type End struct {
	Error *Error
}

// DecodeEnd reads the fields of end.
func DecodeEnd(v Value) (End, error) {
	f := v.Fields(CodeEnd)
	e := End{
		Error: OrZero(&f, "error", DecodeErrorField),
	}
	return e, f.Err()
}

// Encode is the inverse of DecodeEnd.
func (e End) Encode() Value {
	return Composite(CodeEnd, e.Error.Encode())
}
