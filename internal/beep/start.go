package beep

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// A Proposal is a profile that we would start a channel with.
type Proposal struct {
	URI string
	// Piggyback, if not empty, is a first message of at most [maxPiggyback] octets as encoded;
	// more is an [ErrLimit]. Its reply is in [Channel.Piggyback].
	Piggyback []byte
}

// Start opens a channel with whichever proposal the peer picks. A refusal is an [*Error].
func (s *Session) Start(ctx context.Context, proposals ...Proposal) (*Channel, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	zero, err := s.awaitManagement(ctx)
	if err != nil {
		return nil, err
	}
	var ch *Channel
	abandoned := false
	call, err := zero.sendStart(proposals, func(started *Channel) {
		if ch = started; abandoned && ch != nil {
			ch.closeLater(CodeSuccess)
		}
	})
	if err != nil {
		return nil, err
	}
	// The call itself is never abandoned: the peer may open the channel whether or not we still want it.
	if err := s.await(ctx, func() bool { return call.finished }); err != nil {
		abandoned = true
		return nil, err
	}
	if ch == nil {
		return nil, cmp.Or(call.err, s.err)
	}
	return ch, nil
}

// awaitManagement returns channel 0 once we may send on it.
func (s *Session) awaitManagement(ctx context.Context) (*Channel, error) {
	if err := s.await(ctx, func() bool { return s.greeted() || s.upgrade != nil }); err != nil {
		return nil, err
	}
	if s.upgrade != nil {
		return nil, cmp.Or(s.err, ErrClosed)
	}
	zero := s.channels[0]
	return zero, zero.awaitTurn(ctx)
}

// sendStart queues a start message on channel 0. The reading goroutine calls done with the new channel, or nil.
func (ch *Channel) sendStart(proposals []Proposal, done func(*Channel)) (*Call, error) {
	s := ch.s
	profiles, err := s.wire.encodeProposals(proposals)
	if err != nil {
		return nil, err
	}
	number, err := s.freeNumber()
	if err != nil {
		return nil, err
	}
	tag := "start" + attribute("number", strconv.Itoa(int(number)))
	if !s.nameSent {
		tag += attribute("serverName", s.cfg.ServerName)
	}
	s.starting[number] = true
	call, err := ch.send(XML(rawElement(tag, profiles)), func(c *Call) error {
		delete(s.starting, number)
		if c.kind == kindERR {
			done(nil)
			return nil
		}
		uri, piggyback, err := s.wire.decodeStarted(c.reply.Body)
		if err != nil {
			return violation("reply to start: " + err.Error())
		}
		if !slices.ContainsFunc(proposals, func(p Proposal) bool { return p.URI == uri }) {
			return violation(fmt.Sprintf("the peer started profile %.100q, which was not proposed", uri))
		}
		s.nameSent = true
		started := s.addChannel(number, uri, s.profileHandler(uri))
		started.piggyback, started.control = piggyback, s.wire.tunes(uri)
		done(started)
		return nil
	})
	if err == nil {
		call.startsProfile = slices.ContainsFunc(proposals, func(p Proposal) bool { return !s.wire.tunes(p.URI) })
	}
	return call, err
}

func (d *dialect) encodeProposals(proposals []Proposal) (string, error) {
	if len(proposals) == 0 {
		return "", errors.New("beep: a channel needs a profile")
	}
	var profiles []byte
	for _, p := range proposals {
		el, err := d.profileElement(p.URI, p.Piggyback)
		if err != nil {
			return "", err
		}
		if !d.fitsStart(p.Piggyback) {
			return "", fmt.Errorf("%w: a piggyback has at most %d octets: send it as a message", ErrLimit, maxPiggyback)
		}
		profiles = append(profiles, el...)
	}
	return string(profiles), nil
}

func (d *dialect) fitsStart(piggyback []byte) bool {
	if len(piggyback) <= maxPiggyback/2 {
		return true
	}
	_, content, _ := d.encodePiggyback(piggyback)
	return len(piggyback) <= maxPiggyback && (len(content) <= maxPiggyback || strings.HasPrefix(content, "<![CDATA["))
}

func (d *dialect) decodeStarted(body []byte) (uri string, piggyback []byte, err error) {
	el, err := parseXML(body)
	if err != nil {
		return "", nil, err
	}
	p, err := d.decodeProfile(el)
	return p.URI, p.Piggyback, err
}

func (d *dialect) decodeProfile(el *element) (Proposal, error) {
	if el.name != "profile" || el.attrs["uri"] == "" {
		return Proposal{}, errors.New("expected a profile element with a uri")
	}
	piggyback, err := d.decodePiggyback(el)
	return Proposal{el.attrs["uri"], piggyback}, err
}

// freeNumber picks the next channel number of our parity.
func (s *Session) freeNumber() (uint32, error) {
	if s.full() {
		return 0, fmt.Errorf("%w: %d channels are open", ErrLimit, s.limits().MaxChannels)
	}
	for range len(s.channels) + len(s.starting) + 1 {
		number := s.nextChannel
		if s.nextChannel += 2; s.nextChannel > s.wire.maxChannel {
			s.nextChannel = 2 - number%2
		}
		if s.channels[number] == nil && !s.starting[number] {
			return number, nil
		}
	}
	return 0, fmt.Errorf("%w: our channel numbers up to %d are all in use", ErrUnsupported, s.wire.maxChannel)
}

func (s *Session) full() bool { return len(s.channels)-1+len(s.starting) >= s.limits().MaxChannels }

func (s *Session) profileHandler(uri string) Handler {
	for _, p := range s.cfg.Profiles {
		if p.URI == uri {
			return p.Handler
		}
	}
	return nil
}

// manage is the handler of channel 0.
func (s *Session) manage(req *Request) (Message, error) {
	if len(req.Body) == 0 && !s.wire.closes {
		return s.serveClose(req, 0)
	}
	el, err := parseXML(req.Body)
	switch {
	case err != nil:
		return Message{}, refusal(CodeSyntax, err.Error())
	case el.name == "start":
		return s.serveStart(req, el)
	case el.name == "close" && s.wire.closes:
		number, err := decodeClose(el)
		if err != nil {
			return Message{}, err
		}
		return s.serveClose(req, number)
	}
	return Message{}, refusal(CodeParameterSyntax, fmt.Sprintf("unexpected element %.40q on channel 0", el.name))
}

func (d *dialect) decodeStart(el *element) (uint32, []Proposal, error) {
	number, ok := parseNumber(el.attrs["number"], d.maxChannel)
	if !ok || number == 0 {
		return 0, nil, refusal(CodeParameterSyntax, fmt.Sprintf("the number attribute of a start element must be 1 to %d", d.maxChannel))
	}
	if len(el.children) == 0 || len(el.trimmedText()) > 0 {
		return 0, nil, refusal(CodeParameterSyntax, "a start element holds one or more profile elements, and nothing else")
	}
	proposals := make([]Proposal, len(el.children))
	for i, child := range el.children {
		var err error
		if proposals[i], err = d.decodeProfile(child); err != nil {
			return 0, nil, refusal(CodeParameterSyntax, err.Error())
		}
		if len(proposals[i].Piggyback) > maxPiggyback {
			return 0, nil, refusal(CodeParameterInvalid, fmt.Sprintf("a piggyback has at most %d octets: send it as a message", maxPiggyback))
		}
	}
	return number, proposals, nil
}

func (s *Session) serveStart(req *Request, el *element) (Message, error) {
	number, proposals, err := s.wire.decodeStart(el)
	if err != nil {
		return Message{}, err
	}
	s.mu.Lock()
	ch, chosen, err := s.acceptChannel(req, number, proposals)
	if !s.named && (err == nil || s.wire.firstStartNames) {
		s.serverName, s.named = el.attrs["serverName"], true
	}
	s.mu.Unlock()
	if err != nil {
		return Message{}, err
	}

	// A tuning profile may have something to say first (RFC 3080, 4.1.1).
	var reply Message
	first := &Request{Message: XML(chosen.Piggyback), Session: s, Channel: ch, Piggybacked: true}
	if len(chosen.Piggyback) > 0 || ch.control {
		if reply, err = ch.handler(s.ctx, first); err != nil {
			reply.Body = errorElement(err)
		}
	}
	req.onSent = func() {
		ch.held = false
		ch.schedule()
		if first.onSent != nil {
			first.onSent()
		}
	}
	profile, err := s.wire.profileElement(chosen.URI, reply.Body)
	if err != nil {
		profile, err = s.wire.profileElement(chosen.URI, errorElement(refusal(CodeNotImplemented, "the reply cannot be piggybacked")))
	}
	return XML(profile), err
}

// acceptChannel creates a channel for the first proposal that we can serve.
func (s *Session) acceptChannel(req *Request, number uint32, proposals []Proposal) (*Channel, Proposal, error) {
	var refused error
	switch odd := number%2 == 1; {
	case req.Channel.closed:
		refused = ErrClosed
	case !s.initiator && !odd:
		refused = refusal(CodeParameterSyntax, "the number attribute of an initiator's start element must be odd")
	case s.initiator && odd:
		refused = refusal(CodeParameterSyntax, "the number attribute of a listener's start element must be even")
	case s.channels[number] != nil:
		refused = refusal(CodeNotTaken, fmt.Sprintf("channel %d is open already", number))
	case s.full():
		refused = refusal(CodeNotTaken, fmt.Sprintf("the limit of %d open channels is reached", s.limits().MaxChannels))
	}
	if refused != nil {
		return nil, Proposal{}, refused
	}
	for _, p := range proposals {
		handler, err := s.tuningHandler(p.URI)
		tuning := handler != nil
		if !tuning && err == nil {
			handler = s.profileHandler(p.URI)
		}
		if handler != nil {
			ch := s.addChannel(number, p.URI, handler)
			ch.control, ch.held = tuning, true
			return ch, p, nil
		}
		if refused == nil {
			refused = err
		}
	}
	if refused == nil {
		refused = refusal(CodeNotTaken, "none of the requested profiles is supported")
	}
	return nil, Proposal{}, refused
}

// tuningHandler returns the handler of a tuning profile that we offer, or why it cannot be had
// now. It returns neither for any other profile.
func (s *Session) tuningHandler(uri string) (Handler, error) {
	if uri == s.wire.tlsURI() && s.cfg.TLS != nil {
		if err := s.checkTLS(); err != nil {
			return nil, err
		}
		return s.serveTLS, nil
	}
	if name, ok := s.wire.mechanismOf(uri); ok {
		for _, m := range s.cfg.Mechanisms {
			if m.Name != name {
				continue
			}
			if err := s.checkLogin(m); err != nil {
				return nil, err
			}
			return (&saslServer{mechanism: m}).serve, nil
		}
	}
	return nil, nil
}
