package beep

import (
	"bufio"
	"fmt"
	"slices"
	"strings"
)

// A Dialect is a wire syntax.
type Dialect string

// The dialects.
const (
	BEEP Dialect = "beep" // RFC 3080
	BXXP Dialect = "bxxp" // draft-mrose-blocks-protocol-01
)

// altSASLPrefix is how RFC 3767 spells the SASL profiles in places.
const altSASLPrefix = "http://iana.org/SASL/"

// A dialect is everything in which BEEP and BXXP differ.
type dialect struct {
	syntax
	name        Dialect
	uriPrefix   string   // of the tuning profiles
	mechanisms  []string // the SASL mechanisms that it can carry; nil for all
	defaultType string
	ok          []byte // the consent to a close or release

	maxChannel, maxMsgno uint32
	// serials: message numbers are unique in the session, not the channel. A reply names no
	// channel, and the frames of different messages may alternate.
	serials bool
	// initiatorGreets, closes: whether the dialect has the initiator's greeting, and the close element.
	initiatorGreets, closes bool
	// firstStartNames: the first start settles the server name, even if it fails.
	firstStartNames bool
}

type syntax interface {
	readHeader(r *bufio.Reader) (header, error)
	appendHeader(b []byte, h header) []byte
	// encodeMessage returns what goes into the first frame's header, and the payload.
	encodeMessage(m Message) (mime, payload []byte, err error)

	// encodePiggyback returns the attributes and the content that make a profile element carry data.
	encodePiggyback(data []byte) (attrs, content string, err error)
	decodePiggyback(profile *element) ([]byte, error)

	encodeStep(mechanism string, s step) ([]byte, error)
	// decodeStep reads a step of the expected kind, or one that ends the exchange.
	decodeStep(mechanism string, el *element, expected stepKind) (step, error)
}

// wire returns the dialect that a listener speaks when configured with d.
func (d Dialect) wire() (*dialect, error) {
	switch d {
	case BEEP, "":
		return beepDialect, nil
	case BXXP:
		return bxxpDialect, nil
	}
	return nil, fmt.Errorf("beep: unknown dialect %q: use %q or %q", string(d), BEEP, BXXP)
}

// Carries reports whether the dialect has a profile for a SASL mechanism.
func (d Dialect) Carries(mechanism string) bool {
	w, err := d.wire()
	return err == nil && (w.mechanisms == nil || slices.Contains(w.mechanisms, mechanism))
}

func (d *dialect) tlsURI() string { return d.uriPrefix + "TLS" }

func (d *dialect) saslURI(mechanism string) string { return d.uriPrefix + "SASL/" + mechanism }

// mechanismOf returns the SASL mechanism that uri names, if any.
func (d *dialect) mechanismOf(uri string) (string, bool) {
	if name, ok := strings.CutPrefix(uri, altSASLPrefix); ok {
		return name, true
	}
	return strings.CutPrefix(uri, d.saslURI(""))
}

// tunes reports whether uri names a tuning profile.
func (d *dialect) tunes(uri string) bool {
	_, isSASL := d.mechanismOf(uri)
	return isSASL || uri == d.tlsURI()
}

func (d *dialect) profileElement(uri string, piggyback []byte) ([]byte, error) {
	tag := "profile" + attribute("uri", uri)
	if len(piggyback) == 0 {
		return rawElement(tag, ""), nil
	}
	attrs, content, err := d.encodePiggyback(piggyback)
	return rawElement(tag+attrs, content), err
}

// An exchangeID tells apart the messages, in one direction, that await a reply.
type exchangeID struct{ channel, msgno uint32 }

func (d *dialect) exchangeID(channel, msgno uint32) exchangeID {
	if d.serials {
		channel = 0
	}
	return exchangeID{channel, msgno}
}

// A step is one message of a SASL exchange, in either dialect.
type step struct {
	kind stepKind
	data []byte
}

type stepKind int

const (
	stepInitial stepKind = iota
	stepResponse
	stepAbort
	stepChallenge
	stepComplete
	stepAborted // the server's answer to an abort
)
