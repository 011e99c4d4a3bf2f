package amqp

// Role is the end of a link that a peer holds.
type Role bool

// The two roles.
const (
	Sender   Role = false
	Receiver Role = true
)

// Attach starts a link (part 2.7.3).
type Attach struct {
	Name                 string
	Handle               uint32
	Role                 Role
	SndSettleMode        Optional[uint8]
	RcvSettleMode        Optional[uint8]
	Source               Value
	Target               Value
	Unsettled            Value
	IncompleteUnsettled  bool
	InitialDeliveryCount Optional[uint32]
	MaxMessageSize       uint64
	OfferedCapabilities  []string
	DesiredCapabilities  []string
	Properties           Value
}

// MaxMessageSizeField is the index of max-message-size in an attach.
const MaxMessageSizeField = 10

// DecodeAttach reads the fields of attach.
func DecodeAttach(v Value) (Attach, error) {
	f := v.Fields(CodeAttach)
	a := Attach{
		Name:                 Required(&f, "name", Value.Text),
		Handle:               Required(&f, "handle", Value.Uint),
		Role:                 Role(Required(&f, "role", Value.Bool)),
		SndSettleMode:        optional(&f, "snd-settle-mode", Value.Ubyte),
		RcvSettleMode:        optional(&f, "rcv-settle-mode", Value.Ubyte),
		Source:               f.Raw("source"),
		Target:               f.Raw("target"),
		Unsettled:            f.rawMap("unsettled"),
		IncompleteUnsettled:  OrZero(&f, "incomplete-unsettled", Value.Bool),
		InitialDeliveryCount: optional(&f, "initial-delivery-count", Value.Uint),
		MaxMessageSize:       OrZero(&f, "max-message-size", Value.Ulong),
		OfferedCapabilities:  OrZero(&f, "offered-capabilities", Value.Symbols),
		DesiredCapabilities:  OrZero(&f, "desired-capabilities", Value.Symbols),
		Properties:           f.rawMap("properties"),
	}
	return a, f.Err()
}

// Encode is the inverse of DecodeAttach.
func (a Attach) Encode() Value {
	return Composite(CodeAttach, Text(a.Name), Uint(a.Handle), Bool(bool(a.Role)),
		a.SndSettleMode.encode(Ubyte), a.RcvSettleMode.encode(Ubyte), a.Source, a.Target, a.Unsettled,
		trueOrNull(a.IncompleteUnsettled), a.InitialDeliveryCount.encode(Uint), Ulong(a.MaxMessageSize),
		Symbols(a.OfferedCapabilities), Symbols(a.DesiredCapabilities), a.Properties)
}

// Flow updates a session's windows and perhaps a link's credit (part 2.7.4).
type Flow struct {
	NextIncomingID Optional[uint32]
	IncomingWindow uint32
	NextOutgoingID uint32
	OutgoingWindow uint32
	Handle         Optional[uint32]
	DeliveryCount  Optional[uint32]
	LinkCredit     Optional[uint32]
	Available      Optional[uint32]
	Drain          bool
	Echo           bool
	Properties     Value
}

// DecodeFlow reads the fields of flow.
func DecodeFlow(v Value) (Flow, error) {
	f := v.Fields(CodeFlow)
	w := Flow{
		NextIncomingID: optional(&f, "next-incoming-id", Value.Uint),
		IncomingWindow: Required(&f, "incoming-window", Value.Uint),
		NextOutgoingID: Required(&f, "next-outgoing-id", Value.Uint),
		OutgoingWindow: Required(&f, "outgoing-window", Value.Uint),
		Handle:         optional(&f, "handle", Value.Uint),
		DeliveryCount:  optional(&f, "delivery-count", Value.Uint),
		LinkCredit:     optional(&f, "link-credit", Value.Uint),
		Available:      optional(&f, "available", Value.Uint),
		Drain:          OrZero(&f, "drain", Value.Bool),
		Echo:           OrZero(&f, "echo", Value.Bool),
		Properties:     f.rawMap("properties"),
	}
	return w, f.Err()
}

// Encode is the inverse of DecodeFlow.
func (w Flow) Encode() Value {
	return Composite(CodeFlow, w.NextIncomingID.encode(Uint), Uint(w.IncomingWindow), Uint(w.NextOutgoingID),
		Uint(w.OutgoingWindow), w.Handle.encode(Uint), w.DeliveryCount.encode(Uint), w.LinkCredit.encode(Uint),
		w.Available.encode(Uint), trueOrNull(w.Drain), trueOrNull(w.Echo), w.Properties)
}

// Transfer carries a message or a part of one (part 2.7.5).
type Transfer struct {
	Handle        uint32
	DeliveryID    Optional[uint32]
	DeliveryTag   []byte
	MessageFormat Optional[uint32]
	Settled       bool
	More          bool
	RcvSettleMode Optional[uint8]
	State         Value
	Resume        bool
	Aborted       bool
	Batchable     bool
}

// DecodeTransfer reads the fields of transfer.
func DecodeTransfer(v Value) (Transfer, error) {
	f := v.Fields(CodeTransfer)
	t := Transfer{
		Handle:        Required(&f, "handle", Value.Uint),
		DeliveryID:    optional(&f, "delivery-id", Value.Uint),
		DeliveryTag:   OrZero(&f, "delivery-tag", Value.Binary),
		MessageFormat: optional(&f, "message-format", Value.Uint),
		Settled:       OrZero(&f, "settled", Value.Bool),
		More:          OrZero(&f, "more", Value.Bool),
		RcvSettleMode: optional(&f, "rcv-settle-mode", Value.Ubyte),
		State:         f.Raw("state"),
		Resume:        OrZero(&f, "resume", Value.Bool),
		Aborted:       OrZero(&f, "aborted", Value.Bool),
		Batchable:     OrZero(&f, "batchable", Value.Bool),
	}
	return t, f.Err()
}

// Encode is the inverse of DecodeTransfer.
func (t Transfer) Encode() Value {
	return Composite(CodeTransfer, Uint(t.Handle), t.DeliveryID.encode(Uint), Binary(t.DeliveryTag),
		t.MessageFormat.encode(Uint), trueOrNull(t.Settled), trueOrNull(t.More), t.RcvSettleMode.encode(Ubyte),
		t.State, trueOrNull(t.Resume), trueOrNull(t.Aborted), trueOrNull(t.Batchable))
}

// Disposition reports the state of a range of deliveries (part 2.7.6).
type Disposition struct {
	Role      Role
	First     uint32
	Last      Optional[uint32]
	Settled   bool
	State     Value
	Batchable bool
}

// DecodeDisposition reads the fields of disposition.
func DecodeDisposition(v Value) (Disposition, error) {
	f := v.Fields(CodeDisposition)
	d := Disposition{
		Role:      Role(Required(&f, "role", Value.Bool)),
		First:     Required(&f, "first", Value.Uint),
		Last:      optional(&f, "last", Value.Uint),
		Settled:   OrZero(&f, "settled", Value.Bool),
		State:     f.Raw("state"),
		Batchable: OrZero(&f, "batchable", Value.Bool),
	}
	return d, f.Err()
}

// Encode is the inverse of DecodeDisposition.
func (d Disposition) Encode() Value {
	return Composite(CodeDisposition, Bool(bool(d.Role)), Uint(d.First), d.Last.encode(Uint),
		trueOrNull(d.Settled), d.State, trueOrNull(d.Batchable))
}

// Detach ends a link (part 2.7.7).
type Detach struct {
	Handle uint32
	Closed bool
	Error  *Error
}

// DecodeDetach reads the fields of detach.
func DecodeDetach(v Value) (Detach, error) {
	f := v.Fields(CodeDetach)
	d := Detach{
		Handle: Required(&f, "handle", Value.Uint),
		Closed: OrZero(&f, "closed", Value.Bool),
		Error:  OrZero(&f, "error", DecodeErrorField),
	}
	return d, f.Err()
}

// Encode is the inverse of DecodeDetach.
func (d Detach) Encode() Value {
	return Composite(CodeDetach, Uint(d.Handle), trueOrNull(d.Closed), d.Error.Encode())
}
