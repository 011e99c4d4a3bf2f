package probe

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/emersion/go-sasl"
	"github.com/xdg-go/scram"

	"github.com/amqp-gw/amqp-gw/header"
	"github.com/amqp-gw/amqp-gw/saslframe"
)

// noSASL is the mechanism that leaves the SASL layer out.
const noSASL = "NONE"

const (
	scram256 = "SCRAM-SHA-256"
	scram512 = "SCRAM-SHA-512"
	xoauth2  = "XOAUTH2"
)

// Mechanisms are the values of Options.Mechanism.
var Mechanisms = []string{sasl.Plain, scram256, scram512, sasl.OAuthBearer, xoauth2, sasl.External, sasl.Anonymous, noSASL}

// TakesPassword reports whether a mechanism needs a user and a password or token.
func TakesPassword(mechanism string) bool {
	return !slices.Contains([]string{sasl.External, sasl.Anonymous, noSASL}, mechanism)
}

var outcomeFixes = map[saslframe.Code]string{
	saslframe.Auth:    "the peer refuses these credentials",
	saslframe.Sys:     "the peer had an internal error; its log should name the cause",
	saslframe.SysPerm: "the peer has a permanent error that its operator must fix; its log should name the cause",
	saslframe.SysTemp: "the peer, or a server behind it, is unavailable for now; its log should say which",
}

func (w *walk) readMechanisms(_ context.Context, step *Step) error {
	if err := w.exchangeHeader(header.SASL); err != nil {
		return err
	}
	frame, err := saslframe.Read(w.conn, maxFrame)
	if err != nil {
		return err
	}
	offer, ok := frame.(saslframe.Mechanisms)
	if !ok {
		return fmt.Errorf("the peer sent %v in place of sasl-mechanisms", frame)
	}
	w.offered, step.Mechanisms, step.Result = offer.Names, offer.Names, "offers "+strings.Join(offer.Names, ", ")
	return nil
}

func (w *walk) chooseMechanism(step *Step) (string, error) {
	hasCertificate := w.secure && w.hasCertificate()
	candidates := []string{sasl.Anonymous}
	switch {
	case w.Mechanism != "":
		candidates = []string{w.Mechanism}
	case w.User != "":
		candidates = []string{sasl.Plain, scram256, scram512}
	case hasCertificate:
		candidates = []string{sasl.External}
	case !slices.Contains(w.offered, sasl.Anonymous):
		step.Result = "not tried; give --user or --cert to go on"
		return "", errNoCredentials
	}
	for _, candidate := range candidates {
		if slices.Contains(w.offered, candidate) {
			return candidate, nil
		}
	}
	step.Fix = "the probe speaks none of the mechanisms that it offers; use another client"
	if slices.ContainsFunc(w.offered, func(name string) bool { return slices.Contains(Mechanisms, name) }) {
		step.Fix = "choose one that it offers with --mechanism"
	}
	return "", fmt.Errorf("the peer does not offer %s", strings.Join(candidates, " or "))
}

func (w *walk) logIn(_ context.Context, step *Step) error {
	mechanism, err := w.chooseMechanism(step)
	if err != nil {
		return err
	}
	if TakesPassword(mechanism) && !w.secure && !w.AllowPlaintext {
		step.Fix = "use amqps:// or --header-tls, or add --allow-plaintext"
		return errors.New("the login would travel without TLS, so it was not sent")
	}
	response, conversation, err := w.start(mechanism)
	if err != nil {
		return err
	}
	outcome, err := w.converse(saslframe.Init{Mechanism: mechanism, InitialResponse: response, Hostname: w.TLS.ServerName}, conversation)
	if err != nil {
		return err
	}
	step.Outcome = outcome.Code.String()
	summary := mechanism
	if TakesPassword(mechanism) {
		summary += " as " + w.User
	}
	summary += ": outcome " + step.Outcome
	if outcome.Code != saslframe.OK {
		step.Fix = outcomeFixes[outcome.Code]
		return errors.New(summary)
	}
	if conversation != nil && !conversation.Valid() {
		if _, err := conversation.Step(string(outcome.AdditionalData)); err != nil || !conversation.Valid() {
			return errors.New(summary + ", but the peer did not prove that it knows the account")
		}
	}
	step.Result = summary
	return nil
}

// start returns the initial response and, for SCRAM, the conversation that follows.
func (w *walk) start(mechanism string) ([]byte, *scram.ClientConversation, error) {
	client, hash := sasl.NewPlainClient("", w.User, w.Password), scram.SHA256
	switch mechanism {
	case sasl.External:
		return []byte{}, nil, nil
	case xoauth2:
		return []byte("user=" + w.User + "\x01auth=Bearer " + w.Password + "\x01\x01"), nil, nil
	case sasl.Anonymous:
		client = sasl.NewAnonymousClient("amqp-gw probe")
	case sasl.OAuthBearer:
		client = sasl.NewOAuthBearerClient(&sasl.OAuthBearerOptions{Username: w.User, Token: w.Password})
	case scram512:
		hash = scram.SHA512
		fallthrough
	case scram256:
		scramClient, err := hash.NewClient(w.User, w.Password, "")
		if err != nil { // whose text quotes the password
			return nil, nil, errors.New("the user or password holds a character that SCRAM forbids")
		}
		conversation := scramClient.NewConversation()
		first, err := conversation.Step("")
		return []byte(first), conversation, err
	}
	_, response, err := client.Start()
	return response, nil, err
}

func (w *walk) converse(init saslframe.Init, conversation *scram.ClientConversation) (saslframe.Outcome, error) {
	const maxRounds = 4
	var next saslframe.Frame = init
	for range maxRounds {
		if err := saslframe.Write(w.conn, next); err != nil {
			return saslframe.Outcome{}, err
		}
		frame, err := saslframe.Read(w.conn, maxFrame)
		if outcome, ok := frame.(saslframe.Outcome); ok || err != nil {
			return outcome, err
		}
		challenge, ok := frame.(saslframe.Challenge)
		if !ok {
			return saslframe.Outcome{}, fmt.Errorf("the peer sent %v in place of a challenge or outcome", frame)
		}
		response, err := answer(init.Mechanism, conversation, string(challenge.Data))
		if err != nil {
			return saslframe.Outcome{}, err
		}
		next = saslframe.Response{Data: []byte(response)}
	}
	return saslframe.Outcome{}, fmt.Errorf("the peer gave no outcome in %d rounds", maxRounds)
}

var scramIterations = regexp.MustCompile(`,i=([^,]*)`)

// maxIterations keeps a peer from holding the probe in a computation that no timeout can stop.
const maxIterations = 10_000_000

func answer(mechanism string, conversation *scram.ClientConversation, challenge string) (string, error) {
	switch {
	case mechanism == sasl.OAuthBearer: // the challenge is a refusal, to be acknowledged (RFC 7628, 3.2.3)
		return "\x01", nil
	case conversation == nil:
		return "", nil
	}
	if match := scramIterations.FindStringSubmatch(challenge); match != nil {
		if count, err := strconv.Atoi(match[1]); err != nil || count > maxIterations {
			return "", fmt.Errorf("the peer asks for %.20q SCRAM iterations, and the limit is %d", match[1], maxIterations)
		}
	}
	return conversation.Step(challenge)
}
