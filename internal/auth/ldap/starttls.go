package ldap

import (
	"bytes"
	"errors"
	"io"

	"github.com/go-ldap/ldap/v3"
)

const (
	startTLSRequest  = "\x30\x1d\x02\x01\x01\x77\x18\x80\x16" + "1.3.6.1.4.1.1466.20037"
	maxStartTLSReply = 2 << 10

	tagInteger, tagEnumerated, tagSequence, tagExtendedResponse = 0x02, 0x0a, 0x30, 0x78
)

var errStartTLSReply = errors.New("the reply is not LDAP's, or is larger than 2 KiB")

// requestTLS is StartTLS (RFC 4511 section 4.14), and reads nothing beyond the reply. The library's
// own would let a peer that is not verified yet send a reply of any size, and hold it a hundredfold.
func requestTLS(server io.ReadWriter) error {
	if _, err := io.WriteString(server, startTLSRequest); err != nil {
		return err
	}
	message, err := readBER(server, tagSequence)
	if err != nil {
		return err
	}
	_, idErr := readBER(message, tagInteger)
	response, err := readBER(message, tagExtendedResponse)
	if idErr != nil || err != nil {
		return errStartTLSReply
	}
	code, err := readBER(response, tagEnumerated)
	if err != nil || code.Len() != 1 {
		return errStartTLSReply
	}
	if result := uint16(code.Bytes()[0]); result != ldap.LDAPResultSuccess {
		return ldap.NewError(result, errors.New("the server will not start TLS; give it a certificate, or use ldaps://"))
	}
	return nil
}

// readBER returns one element's content. It takes lengths that are longer than they
// need be, as BER allows and encoding/asn1 does not.
func readBER(r io.Reader, tag byte) (*bytes.Buffer, error) {
	var start [2]byte
	if _, err := io.ReadFull(r, start[:]); err != nil {
		return nil, err
	}
	const longForm = 0x80
	if start[0] != tag || start[1] == longForm || start[1] > longForm+4 {
		return nil, errStartTLSReply
	}
	size := uint32(start[1])
	if size > longForm {
		digits := make([]byte, size-longForm)
		if _, err := io.ReadFull(r, digits); err != nil {
			return nil, err
		}
		size = 0
		for _, digit := range digits {
			size = size<<8 | uint32(digit)
		}
	}
	if size > maxStartTLSReply {
		return nil, errStartTLSReply
	}
	content := make([]byte, size)
	_, err := io.ReadFull(r, content)
	return bytes.NewBuffer(content), err
}
