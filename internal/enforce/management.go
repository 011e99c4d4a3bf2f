package enforce

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/policy"
)

// A client talks to RabbitMQ's management node over two links of one name. Each request is one
// settled frame, and the broker answers each, in order. So a request is held until it is whole,
// and then passes as it came or not at all.
//
// A refusal could be a response with the status 403, but RabbitMQ's Go and Python clients would show
// only that number. They show the error of a link or session that closes. So the gateway closes one
// in the client's place, and adds the reason to the broker's answer, which follows all earlier responses.

// dedicatedPair is the name of the links in those clients that give them a session of their own.
// The Java client notices only the end of that session, which is how the broker refuses too.
const dedicatedPair = "management-link-pair"

// A managementLink is one link of a pair.
type managementLink struct {
	closeReason *amqp.Error // why the broker was sent a detach in the client's place
	lastRefusal *amqp.Error // of a request on this link

	// These are set on the link that carries the responses.
	awaited  []*change // for each request without its response; nil if that changes nothing
	response []byte    // the frames so far of the one for awaited[0]
}

// closeReason is nil unless the gateway has closed a management link.
func (l *link) closeReason() *amqp.Error {
	if l == nil || l.management == nil {
		return nil
	}
	return l.management.closeReason
}

// responseLink returns the other link of the pair on which requests are sent, or nil.
func (s *session) responseLink(requests *link) *link {
	l := s.byName.get(linkKey{requests.name, policy.Receive})
	if l == nil || l.management == nil || l.client != active {
		return nil
	}
	return l
}

// clientRequest acts on a transfer frame to the management node.
func (e *Enforcer) clientRequest(s *session, l *link, f frame, performative amqp.Value, payload []byte) error {
	if e.client.left > 0 && f.Size <= maxPerformative {
		return errIncomplete
	}
	t, err := amqp.DecodeTransfer(performative)
	if err != nil {
		return err
	}
	responses := s.responseLink(l)
	// RabbitMQ's Python client never attaches again, and would wait in vain for every later response.
	if reason := l.management.lastRefusal; reason != nil && (responses == nil || cmp.Or(l.closeReason(), responses.closeReason()) != nil) {
		return violation(reason.Condition, "the management link was closed after an earlier request: "+reason.Description)
	}
	if e.client.left > 0 || t.More || t.Aborted || !t.Settled || t.Resume || t.State != nil || t.MessageFormat.Value != 0 {
		denial := l.deny(KindManagement, fmt.Sprintf("a management request must be sent as one settled frame of at most %d KiB, with no delivery state", maxPerformative>>10))
		return e.refuseRequest(s, l, l, denial)
	}
	r, err := e.judgeRequest(l, payload)
	if denial, refused := errors.AsType[*Denial](err); refused { // The client is waiting on the other link.
		return e.refuseRequest(s, l, cmp.Or(responses, l), denial)
	} else if err != nil {
		return err
	}
	e.logRequest(l, r.Request, r.decision.Rule)
	awaited, err := e.noteRequest(r.Request, r.decision)
	if r.renewal && e.behindServiceAccount() {
		awaited = &change{renewal: true}
		f, err = e.standIn(f, performative, r.properties)
	}
	if err == nil && responses != nil {
		responses.management.awaited = append(responses.management.awaited, awaited)
		err = e.chargeLink(s, responses, awaited.cost())
	}
	if err != nil {
		return err
	}
	largest := l.tally.largest
	if err = e.clientTransfer(f); r.renewal { // No limit on size applies to it.
		l.tally.largest = largest
	}
	return err
}

// A judgedRequest is a request that may pass.
type judgedRequest struct {
	policy.Request
	properties amqp.Properties
	decision   policy.RequestDecision
	renewal    bool // of a token, which the caller has verified
}

// judgeRequest returns a *Denial for a refusal, or errPaused.
func (e *Enforcer) judgeRequest(l *link, payload []byte) (r judgedRequest, err error) {
	var body amqp.Value
	if r.properties, body, err = readManagement(payload); err == nil {
		r.Request, err = readRequestMessage(r.properties, body)
	}
	r.Owns, r.renewal = e.owns, e.rules.RenewsTokens && isRenewal(r.Request, body)
	switch userID := r.properties.UserID; {
	case err != nil:
		return r, l.deny(KindManagement, "the management request cannot be checked against the policy: "+err.Error())
	case e.checksUserID() && len(userID) > 0 && string(userID) != e.rules.UserID:
		return r, l.deny(KindUserID, "the request's user-id is not the name that the client logged in with")
	case r.renewal:
		if err := e.verifyToken(body); errors.Is(err, errPaused) {
			return r, err
		} else if err != nil {
			return r, requestDenial(r.Request, policy.Decision{Reason: "the new token is refused: " + err.Error()})
		}
		return r, nil
	// The path has many spellings, but only a token comes as binary.
	case e.behindServiceAccount() && (body.IsBinary() || strings.HasPrefix(r.Path, "/auth/")):
		return r, requestDenial(r.Request, policy.Decision{
			Reason: "this connection cannot renew a token, because it uses the gateway's account at the broker; connect again with the new token"})
	}
	if denial := e.rules.JudgeSize(l.address(), uint64(len(payload))); e.rules.Refuses(denial) {
		return r, denial
	}
	if e.rules.Grant != nil {
		r.decision = e.rules.Grant.Request(e.rules.Dialect, r.Request)
		if denial := requestDenial(r.Request, r.decision.Decision); !r.decision.Allowed && e.rules.Refuses(denial) {
			return r, denial
		}
		if past := r.decision.PastDeny; past.Rule != "" && e.rules.mayLog(pastDenyLines) {
			e.rules.Report.PastDeny(*requestDenial(r.Request, past))
		}
	}
	if e.rules.Mode != Enforcing { // What the connection owns must be known to whichever policy comes to be enforced.
		rule := r.decision.Rule
		if !r.decision.Allowed {
			rule = ""
		}
		r.decision = widestGrant().Request(e.rules.Dialect, r.Request)
		r.decision.Rule = rule
	}
	return r, nil
}

func requestDenial(request policy.Request, decision policy.Decision) *Denial {
	return &Denial{Kind: KindManagement, Address: clip(request.Method + " " + request.Path), Rule: decision.Rule, Reason: decision.Reason}
}

// refuseRequest drops the current transfer frame on the link requests, and closes l or its session.
// RabbitMQ does not mind the gap in the delivery ids.
func (e *Enforcer) refuseRequest(s *session, requests, l *link, denial *Denial) error {
	e.transfer = transfer{}
	s.clientWindow.nextOutgoingID++
	s.dropped++
	requests.credit.sent++
	requests.credit.dropped++
	reason := denial.reason()
	if requests.management.lastRefusal = reason; l.name == dedicatedPair {
		s.endReason = reason
		e.out.addFrame(s.clientChannel, amqp.End{}.Encode(), nil)
	} else if l.closeReason() == nil {
		l.management.closeReason = reason
		e.out.addFrame(s.clientChannel, amqp.Detach{Handle: l.clientHandle, Closed: true}.Encode(), nil)
	}
	return e.report(denial)
}

// brokerResponse reads a transfer frame from the management node, and reports whether it has sent another in its place.
func (e *Enforcer) brokerResponse(s *session, l *link, f frame, performative amqp.Value, payload []byte) (replaced bool, err error) {
	m := l.management
	if len(m.awaited) == 0 {
		return false, nil
	}
	t, err := amqp.DecodeTransfer(performative)
	if err != nil {
		return false, err
	}
	change := m.awaited[0]
	if change != nil {
		if e.broker.left > 0 && f.Size <= maxPerformative {
			return false, errIncomplete
		}
		m.response = append(m.response, payload...)
		if err := e.chargeLink(s, l, len(payload)); err != nil {
			return false, err
		}
	}
	if t.More {
		return false, nil
	}
	response := m.response
	m.awaited[0] = nil
	m.awaited, m.response = m.awaited[1:], nil
	_ = e.chargeLink(s, l, -len(response)-change.cost())
	switch {
	case change == nil:
		return false, nil
	case !change.renewal:
		return false, e.noteResponse(change, response)
	case len(response) != len(payload) || e.broker.left > 0:
		return false, errors.New("its response during a token renewal is split over several frames, and the gateway can rewrite only one")
	}
	return true, e.answerRenewal(s, performative, response)
}

// readManagement reads a request or a response. Its body is the content of its amqp-value, or nil.
// The sections may come in any order, as RabbitMQ's Python client puts a null body first. None may
// come twice, since the broker would take the last.
func readManagement(payload []byte) (properties amqp.Properties, body amqp.Value, err error) {
	var seen []amqp.Code
	for len(payload) > 0 && err == nil {
		var code amqp.Code
		var section amqp.Value
		if code, section, payload, err = amqp.CutPerformative(payload); err == nil {
			err = checkEncoding(section)
		}
		switch {
		case err != nil:
		case code < amqp.CodeHeader || code > amqp.CodeFooter || code == amqp.CodeData || code == amqp.CodeSequence:
			err = fmt.Errorf("it holds %v", code)
		case slices.Contains(seen, code):
			err = fmt.Errorf("it holds %v twice", code)
		case code == amqp.CodeProperties:
			properties, err = amqp.DecodeProperties(section)
		case code == amqp.CodeValue:
			_, body, err = section.Described()
		}
		seen = append(seen, code)
	}
	return properties, body, err
}

// readRequestMessage reads all that the policy asks about a request.
func readRequestMessage(properties amqp.Properties, body amqp.Value) (r policy.Request, err error) {
	if r.Method, err = properties.Subject.Text(); err != nil {
		return r, fmt.Errorf("subject: %w", err)
	}
	if r.Path, err = properties.To.Text(); err != nil {
		return r, fmt.Errorf("to: %w", err)
	}
	if body.IsBinary() {
		r.Fields = []policy.Field{{}} // Only a token may have a body that is no map.
		return r, nil
	}
	arguments, err := body.Lookup("arguments")
	if err == nil {
		r.Arguments, err = readFields(arguments, "")
	}
	if err == nil {
		r.Fields, err = readFields(body, "arguments")
	}
	if err != nil {
		return r, fmt.Errorf("its body: %w", err)
	}
	return r, nil
}

// maxFields bounds each map in a request.
const maxFields = 1024

// readFields reads a map, without the entry that is named by except.
func readFields(entries amqp.Value, except string) (fields []policy.Field, err error) {
	err = eachEntry(entries, func(key, value amqp.Value) (err error) {
		field := policy.Field{IsText: value.IsString()}
		if field.Name, _ = textOf(key); field.IsText {
			field.Value, err = value.Text()
		} else if flag, notBool := value.Bool(); notBool == nil {
			field.Value = strconv.FormatBool(flag)
		}
		if except == "" || field.Name != except {
			fields = append(fields, field)
		}
		if len(fields) > maxFields {
			return fmt.Errorf("a map has more than %d entries", maxFields)
		}
		return err
	})
	return fields, err
}
