package amqp

import (
	"fmt"
	"strings"
)

// Code is a descriptor in its numeric form.
type Code uint64

// The descriptors of parts 2 to 5.
const (
	CodeOpen                  Code = 0x10
	CodeBegin                 Code = 0x11
	CodeAttach                Code = 0x12
	CodeFlow                  Code = 0x13
	CodeTransfer              Code = 0x14
	CodeDisposition           Code = 0x15
	CodeDetach                Code = 0x16
	CodeEnd                   Code = 0x17
	CodeClose                 Code = 0x18
	CodeError                 Code = 0x1d
	CodeReceived              Code = 0x23
	CodeAccepted              Code = 0x24
	CodeRejected              Code = 0x25
	CodeReleased              Code = 0x26
	CodeModified              Code = 0x27
	CodeSource                Code = 0x28
	CodeTarget                Code = 0x29
	CodeCoordinator           Code = 0x30
	CodeDeclare               Code = 0x31
	CodeDischarge             Code = 0x32
	CodeDeclared              Code = 0x33
	CodeTransactionalState    Code = 0x34
	CodeSASLMechanisms        Code = 0x40
	CodeSASLInit              Code = 0x41
	CodeSASLChallenge         Code = 0x42
	CodeSASLResponse          Code = 0x43
	CodeSASLOutcome           Code = 0x44
	CodeHeader                Code = 0x70
	CodeDeliveryAnnotations   Code = 0x71
	CodeMessageAnnotations    Code = 0x72
	CodeProperties            Code = 0x73
	CodeApplicationProperties Code = 0x74
	CodeData                  Code = 0x75
	CodeSequence              Code = 0x76
	CodeValue                 Code = 0x77
	CodeFooter                Code = 0x78
)

var codeNames = map[Code]string{
	CodeOpen:                  "amqp:open:list",
	CodeBegin:                 "amqp:begin:list",
	CodeAttach:                "amqp:attach:list",
	CodeFlow:                  "amqp:flow:list",
	CodeTransfer:              "amqp:transfer:list",
	CodeDisposition:           "amqp:disposition:list",
	CodeDetach:                "amqp:detach:list",
	CodeEnd:                   "amqp:end:list",
	CodeClose:                 "amqp:close:list",
	CodeError:                 "amqp:error:list",
	CodeReceived:              "amqp:received:list",
	CodeAccepted:              "amqp:accepted:list",
	CodeRejected:              "amqp:rejected:list",
	CodeReleased:              "amqp:released:list",
	CodeModified:              "amqp:modified:list",
	CodeSource:                "amqp:source:list",
	CodeTarget:                "amqp:target:list",
	CodeCoordinator:           "amqp:coordinator:list",
	CodeDeclare:               "amqp:declare:list",
	CodeDischarge:             "amqp:discharge:list",
	CodeDeclared:              "amqp:declared:list",
	CodeTransactionalState:    "amqp:transactional-state:list",
	CodeSASLMechanisms:        "amqp:sasl-mechanisms:list",
	CodeSASLInit:              "amqp:sasl-init:list",
	CodeSASLChallenge:         "amqp:sasl-challenge:list",
	CodeSASLResponse:          "amqp:sasl-response:list",
	CodeSASLOutcome:           "amqp:sasl-outcome:list",
	CodeHeader:                "amqp:header:list",
	CodeDeliveryAnnotations:   "amqp:delivery-annotations:map",
	CodeMessageAnnotations:    "amqp:message-annotations:map",
	CodeProperties:            "amqp:properties:list",
	CodeApplicationProperties: "amqp:application-properties:map",
	CodeData:                  "amqp:data:binary",
	CodeSequence:              "amqp:amqp-sequence:list",
	CodeValue:                 "amqp:amqp-value:*",
	CodeFooter:                "amqp:footer:map",
}

var namedCodes = func() map[string]Code {
	codes := make(map[string]Code, len(codeNames))
	for code, name := range codeNames {
		codes[name] = code
	}
	return codes
}()

func (c Code) String() string {
	if name, ok := codeNames[c]; ok {
		return strings.Split(name, ":")[1]
	}
	return fmt.Sprintf("descriptor 0x%x", uint64(c))
}

// CutDescriptor splits the descriptor, numeric or symbolic, off the start of a described
// value, which need not be complete. It returns ErrShort if b ends inside the descriptor.
func CutDescriptor(b []byte) (Code, []byte, error) {
	if len(b) == 0 {
		return 0, nil, ErrShort
	}
	if b[0] != formatDescribed {
		return 0, nil, Value(b).isNot("a described value")
	}
	descriptor, rest, err := Cut(b[1:])
	if err != nil {
		return 0, nil, err
	}
	if !descriptor.IsSymbol() {
		code, err := descriptor.Ulong()
		return Code(code), rest, err
	}
	name, err := descriptor.SymbolBytes()
	if err != nil {
		return 0, nil, err
	}
	code, ok := namedCodes[string(name)]
	if !ok {
		return 0, nil, fmt.Errorf("unknown descriptor %.64q", name)
	}
	return code, rest, nil
}

// Described returns a described value's descriptor and what it describes.
func (v Value) Described() (Code, Value, error) { return CutDescriptor(v) }
