package beep

import (
	"strings"
	"time"
)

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
	tag := "greeting"
	if s.wire.initiatorGreets {
		tag += attribute("features", strings.Join(s.cfg.Features, " ")) + attribute("localize", strings.Join(s.cfg.Localize, " "))
	}
	return rawElement(tag, string(profiles))
}

func (s *Session) takeGreeting(c *Call) error {
	if c.err != nil {
		return c.err
	}
	el, err := parseXML(c.reply.Body)
	if err != nil {
		return violation("greeting: %v", err)
	}
	if el.name != "greeting" {
		return violation("expected a greeting, not %.40q", el.name)
	}
	g := Greeting{Features: strings.Fields(el.attrs["features"]), Localize: strings.Fields(el.attrs["localize"])}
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
