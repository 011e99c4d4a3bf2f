package beep

import (
	"fmt"
	"io"
	"net"
	"slices"
	"time"
)

// A Greeting is what a peer says about itself, at the start and again inside TLS.
type Greeting struct {
	// Profiles are the URIs offered. TLS and Mechanisms tell the tuning profiles among them, in any dialect.
	Profiles   []string
	TLS        bool
	Mechanisms []string
}

// Offers reports whether the greeting lists a profile.
func (g Greeting) Offers(uri string) bool { return slices.Contains(g.Profiles, uri) }

// Refuse tells an initiator that the service is not available (421) and closes conn. It takes at most a second.
func Refuse(conn net.Conn, d Dialect, text string) error {
	defer conn.Close()
	wire, err := d.wire()
	if err != nil {
		return err
	}
	mime, payload, err := wire.encodeMessage(XML(errorElement(&Error{Code: CodeUnavailable, Text: text})))
	if err != nil {
		return err
	}
	if err := conn.SetDeadline(time.Now().Add(time.Second)); err != nil {
		return err
	}
	frame := wire.appendHeader(nil, header{kind: kindERR, size: uint32(len(payload)), mime: mime})
	if _, err := conn.Write(append(append(frame, payload...), trailer...)); err != nil {
		return err
	}
	// Closing on an unread greeting would reset the connection, and could take the refusal with it.
	_, _ = io.CopyN(io.Discard, conn, 2*initialWindow)
	return nil
}

// beginEpoch opens channel 0 and greets, on a new connection or after a tuning reset.
func (s *Session) beginEpoch() error {
	if s.err != nil {
		return s.err
	}
	s.epoch = epoch{
		channels: map[uint32]*Channel{}, starting: map[uint32]bool{},
		calls: map[exchangeID]*Call{}, requests: map[exchangeID]*Request{},
		nextChannel: 2, nextSerial: 1,
	}
	if s.initiator {
		s.nextChannel = 1
	}
	zero := s.addChannel(0, "", nil)
	zero.control, zero.nextMsgno = true, 1

	if s.initiator || s.wire.initiatorGreets {
		// A greeting is the reply to a message 0 that nobody sent.
		zero.track(&Call{ch: zero, sent: true, onReply: s.takeGreeting})
	} else {
		s.greetBy = time.Time{}
	}
	if !s.initiator || s.wire.initiatorGreets {
		out, err := s.encode(kindRPY, XML(s.ownGreeting()))
		if err != nil {
			return err
		}
		zero.enqueue(out)
	}
	s.changed.Broadcast()
	return nil
}

func (s *Session) ownGreeting() []byte {
	var profiles []byte
	offer := func(uri string) { profiles = append(profiles, rawElement("profile"+attribute("uri", uri), "")...) }
	if s.cfg.TLS != nil && s.tls == nil {
		offer(s.wire.tlsURI())
	}
	for _, m := range s.cfg.Mechanisms {
		if s.checkMechanism(m) == nil {
			offer(s.wire.saslURI(m.Name))
		}
	}
	for _, p := range s.cfg.Profiles {
		offer(p.URI)
	}
	return rawElement("greeting", string(profiles))
}

func (s *Session) takeGreeting(c *Call) error {
	if c.err != nil {
		return c.err
	}
	el, err := parseXML(c.reply.Body)
	if err != nil {
		return violation("greeting: " + err.Error())
	}
	if el.name != "greeting" {
		return violation(fmt.Sprintf("expected a greeting, not %.40q", el.name))
	}
	var g Greeting
	for _, p := range el.children {
		uri := p.attrs["uri"]
		if p.name != "profile" || uri == "" || p.nested || len(p.trimmedText()) > 0 {
			return violation("a greeting holds only empty profile elements, each with a uri")
		}
		g.Profiles = append(g.Profiles, uri)
		g.TLS = g.TLS || uri == s.wire.tlsURI()
		if name, ok := s.wire.mechanismOf(uri); ok {
			g.Mechanisms = append(g.Mechanisms, name)
		}
	}
	s.greeting, s.greetBy = g, time.Time{}
	return nil
}
