package beep

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/emersion/go-sasl"
)

// examples returns the frames that a specification prints, in order, with its mistakes mended.
func examples(t *testing.T, wire *dialect, name string, mend *strings.Replacer) (frames []frame) {
	spoken := regexp.MustCompile(`^\s*[CSIL]:(?: (.*))?$`)
	opening := regexp.MustCompile(`^(MSG|RPY|ERR|ANS|REQ|RSP) `)
	var lines []string
	for line := range strings.Lines(mend.Replace(strings.ReplaceAll(sharedText(t, name), "\r", ""))) {
		switch m := spoken.FindStringSubmatch(strings.TrimSuffix(line, "\n")); {
		case m == nil, lines == nil && !opening.MatchString(m[1]):
		case m[1] != "END":
			lines = append(lines, m[1]+crlf)
		default:
			r := bufio.NewReader(strings.NewReader(strings.Join(lines, "")))
			h, err := wire.readHeader(r)
			check(t, err)
			payload, _ := r.ReadString(0)
			frames, lines = append(frames, frame{h, payload}), nil
		}
	}
	return frames
}

// transcript picks frames by their index, as in "L6 I7 TLS".
func transcript(t *testing.T, frames []frame, picks string) (events []event) {
	for pick := range strings.FieldsSeq(picks) {
		if pick == "TLS" {
			events = append(events, event{handshake: true})
			continue
		}
		i, err := strconv.Atoi(pick[1:])
		check(t, err)
		events = append(events, event{frame: frames[i], listener: pick[0] == 'L'})
	}
	return events
}

// propose returns a program that starts a channel with the profiles named after the dialect's prefix.
func propose(piggyback string, names ...string) func(*program) error {
	return func(p *program) error {
		var proposals []Proposal
		for _, name := range names {
			proposals = append(proposals, Proposal{p.wire.uriPrefix + name, []byte(piggyback)})
		}
		ch, err := p.Start(p.ctx, proposals...)
		if err == nil {
			_, err = ch.Piggyback()
		}
		return err
	}
}

func logIn(client sasl.Client) func(*program) error {
	return func(p *program) error { return p.Authenticate(p.ctx, client) }
}

func release(p *program) error { return p.Release(p.ctx) }

func secure(p *program) error {
	if err := p.StartTLS(p.ctx, clientTLS); err != nil {
		return err
	}
	if g := p.Greeting(); fmt.Sprint(g.Mechanisms) != "[ANONYMOUS OTP]" || len(g.Profiles) < 3 {
		return fmt.Errorf("greeting %+v", g)
	}
	return nil
}

func closeOTP(p *program) error {
	ch, err := p.Start(p.ctx, Proposal{URI: p.wire.saslURI(saslOTP)})
	if err != nil {
		return err
	}
	return ch.Close(p.ctx)
}

func offering(mechanisms ...Mechanism) Config { return Config{Mechanisms: mechanisms} }

// otpRefusing returns the specifications' OTP server, made to fail at a step.
func otpRefusing(at string, err error) Mechanism {
	return scriptedMechanism(func(received []byte) ([]byte, bool, error) {
		if string(received) == at {
			return nil, false, err
		}
		return specOTP.New(context.Background(), &Login{}).Next(received)
	}).as(saslOTP)
}

// The examples that the RFC and the draft have in common.
var (
	blockmaster = logIn(otpClient{user: "blockmaster", response: specWords})

	exampleTwoProfiles = replay{listener: offering(specOTP), drive: propose("", "SASL/OTP", "SASL/ANONYMOUS")}
	exampleSecondTaken = replay{listener: offering(specOTP), drive: propose("", "SASL/ANONYMOUS", "SASL/OTP")}
	exampleEvenNumber  = replay{listener: offering(specOTP), firstChannel: 2, drive: propose("", "SASL/OTP"), refusal: CodeParameterSyntax}
	// The example's number is even too, which we find first.
	exampleUnsupported = replay{firstChannel: 2, drive: propose("", "FOO"), refusal: CodeNotTaken, differs: map[string]string{"error 550": "error 501"}}
	exampleUnavailable = replay{drive: release, refusal: CodeUnavailable}
	exampleRelease     = replay{drive: release}
	exampleTLS         = replay{listener: Config{TLS: serverTLS}, drive: secure}
	exampleBadVersion  = replay{listener: Config{TLS: serverTLS}, drive: propose(`<ready version="oops" />`, "TLS"), refusal: CodeParameterSyntax}
	exampleOTP         = replay{listener: offering(specOTP), drive: blockmaster}
	exampleTooWeak     = replay{listener: offering(otpRefusing("\x00blockmaster", &Error{Code: 534})), drive: blockmaster, refusal: CodeAuthInsufficient}
	exampleRejected    = replay{listener: offering(otpRefusing(specWords, errors.New("wrong"))), drive: blockmaster, refusal: CodeAuthFailed}
)

func TestRFC3080Examples(t *testing.T) {
	// Two blobs are printed on two lines.
	frames := examples(t, beepDialect, "specs/rfc3080.txt", strings.NewReplacer("eHQ=\n", "eHQ=</blob>]]>\n", "dG9uLm1\n", "dG9uLm1jaS5uZXQ+</blob>]]>\n"))
	cram := scriptedMechanism(func([]byte) ([]byte, bool, error) {
		return []byte("<1896.697170952@postoffice.reston.mci.net>"), false, nil
	}).as("CRAM-MD5")
	// Frames 1 to 5 show only segmentation: see TestSegmentedReplies. The others that are not picked repeat these.
	for picks, r := range map[string]replay{
		"L38 I7 I9 L10":               exampleTwoProfiles,
		"L38 I7 I48 L49":              exampleSecondTaken,
		"L38 I7 I11 L12":              exampleEvenNumber,
		"L38 I7 I20 L21":              exampleUnsupported,
		"L24 I25":                     exampleUnavailable,
		"L22 I23 I26 L27":             exampleRelease,
		"L22 I23 I28 L29":             {listener: Config{AllowClose: stillWorking}, drive: release, refusal: CodeNotTaken},
		"L38 I7 I8 L10 I16 L17":       {listener: offering(specOTP), drive: closeOTP},
		"L38 I7 I8 L10 I18 L19":       {listener: Config{Mechanisms: []Mechanism{specOTP}, AllowClose: stillWorking}, drive: closeOTP, refusal: CodeNotTaken},
		"L32 I33 I34 L35 TLS L36 I37": exampleTLS,
		"L38 I39 I40 L41 TLS L42 I43": exampleTLS,
		"L6 I7 I46 L47":               exampleBadVersion,
		"L38 I7 I50 L51":              exampleTooWeak,
		"L38 I7 I52 L53 I54 L55":      exampleOTP,
		"L38 I7 I52 L53 I56 L57":      exampleRejected,
		"L38 I7 I58 L59":              {listener: offering(cram), drive: propose("", "SASL/CRAM-MD5")},
	} {
		t.Run(picks, func(t *testing.T) { r.run(t, BEEP, transcript(t, frames, picks)) })
	}
	t.Run("crossing starts", func(t *testing.T) { crossingStarts(t, BEEP, frames[30], frames[31], "profile APEX") })
}

func TestBXXPDraftExamples(t *testing.T) {
	frames := examples(t, bxxpDialect, "specs/bxxp-01-examples.txt", strings.NewReplacer(
		"<success />", "<complete />", "S:     </error>\n", "", "EXTERNAL/>", "EXTERNAL'>"))
	anyone := scriptedMechanism(func([]byte) ([]byte, bool, error) { return nil, true, nil }).as(sasl.External)
	for picks, r := range map[string]replay{
		"L15 I1 L2":           exampleTwoProfiles,
		"L15 I18 L19":         exampleSecondTaken,
		"L15 I3 L4":           exampleEvenNumber,
		"L15 I6 L7":           exampleUnsupported,
		"L8":                  exampleUnavailable,
		"L15 I9 L10":          exampleRelease,
		"L5 I12 L13 TLS L14":  exampleTLS,
		"L5 I16 L17":          exampleBadVersion,
		"L15 I20 L21":         {listener: offering(anonymous), drive: logIn(sasl.NewAnonymousClient("blockmaster@example.com"))},
		"L15 I22 L23":         exampleTooWeak,
		"L15 I24 L25 I26 L27": exampleOTP,
		"L15 I24 L25 I26 L28": exampleRejected,
		"L15 I29 L30":         {listener: offering(anyone), drive: logIn(sasl.NewExternalClient(""))},
	} {
		t.Run(picks, func(t *testing.T) { r.run(t, BXXP, transcript(t, frames, picks)) })
	}
	// The listener's start has an odd number, against the draft's own rule.
	t.Run("crossing starts", func(t *testing.T) { crossingStarts(t, BXXP, frames[0], frames[11], "error 501") })
}

// crossingStarts plays section 2.7, in which both peers use the same message number at once.
func crossingStarts(t *testing.T, d Dialect, initiators, listeners frame, answerToListener string) {
	cross := func(p *script, s *Session, theirs frame, answer string) {
		started := background(func() error {
			_, err := s.Start(t.Context(), Proposal{URI: echoURI})
			return err
		})
		if ours := p.read(); ours.msgno != theirs.msgno {
			t.Fatalf("message numbers %d and %d", ours.msgno, theirs.msgno)
		}
		p.write(theirs)
		p.expect(answer)
		p.say(kindRPY, 0, theirs.msgno, "<profile uri='"+echoURI+"'/>")
		check(t, <-started)
	}
	p, s := scriptedInitiator(t, Config{Dialect: d, Mechanisms: []Mechanism{specOTP}})
	cross(p, s, initiators, "profile OTP")
	p, s = scriptedListener(t, d, Config{Profiles: []Profile{{"http://iana.org/beep/APEX", echo.Handler}}})
	cross(p, s, listeners, answerToListener)
}
