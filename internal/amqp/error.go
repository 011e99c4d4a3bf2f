package amqp

import "strings"

// Condition is the symbol that classes an error.
type Condition string

// Conditions from parts 2.8 and 4.5.8.
const (
	InternalError         Condition = "amqp:internal-error"
	NotFound              Condition = "amqp:not-found"
	UnauthorizedAccess    Condition = "amqp:unauthorized-access"
	DecodeError           Condition = "amqp:decode-error"
	ResourceLimitExceeded Condition = "amqp:resource-limit-exceeded"
	NotAllowed            Condition = "amqp:not-allowed"
	InvalidField          Condition = "amqp:invalid-field"
	NotImplemented        Condition = "amqp:not-implemented"
	IllegalState          Condition = "amqp:illegal-state"
	FrameSizeTooSmall     Condition = "amqp:frame-size-too-small"
	ConnectionForced      Condition = "amqp:connection:forced"
	FramingError          Condition = "amqp:connection:framing-error"
	ConnectionRedirect    Condition = "amqp:connection:redirect"
	HandleInUse           Condition = "amqp:session:handle-in-use"
	UnattachedHandle      Condition = "amqp:session:unattached-handle"
	TransferLimitExceeded Condition = "amqp:link:transfer-limit-exceeded"
	MessageSizeExceeded   Condition = "amqp:link:message-size-exceeded"
	DetachForced          Condition = "amqp:link:detach-forced"
	LinkRedirect          Condition = "amqp:link:redirect"
	TransactionRollback   Condition = "amqp:transaction:rollback"
)

// Error is what a close, end, detach or rejection says went wrong.
type Error struct {
	Condition   Condition
	Description string
}

// NewError returns an error to tell a peer.
func NewError(condition Condition, description string) *Error {
	return &Error{Condition: condition, Description: description}
}

func (e *Error) Error() string {
	if e.Description == "" {
		return string(e.Condition)
	}
	return string(e.Condition) + ": " + e.Description
}

// maxDescription lets a frame that carries an error fit MinMaxFrameSize, which every peer takes.
const maxDescription = 400

// Encode returns the error as a field; nil is null. A long description is cut.
func (e *Error) Encode() Value {
	if e == nil {
		return nil
	}
	description := strings.ToValidUTF8(e.Description, "?")
	if len(description) > maxDescription {
		description = strings.ToValidUTF8(description[:maxDescription-3], "") + "..."
	}
	return Composite(CodeError, Symbol(string(e.Condition)), TextOrNull(description))
}

// DecodeErrorField reads an error.
func DecodeErrorField(v Value) (*Error, error) {
	f := v.Fields(CodeError)
	e := &Error{
		Condition:   Condition(Required(&f, "condition", Value.Symbol)),
		Description: OrZero(&f, "description", Value.Text),
	}
	return e, f.Err()
}
