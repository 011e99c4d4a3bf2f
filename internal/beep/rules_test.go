package beep

import (
	"errors"
	"fmt"
	"io"
	"os"
	"testing"
)

// The specifications' examples show these rules too, but those are not part of the repository.

func TestAnUnavailableListenerSendsAnErrorAndBothHangUp(t *testing.T) {
	eachDialect(t, func(t *testing.T, d Dialect) {
		near, far := loopback(t)
		refused := background(func() error { return Refuse(far, d, "closed for lunch") })
		initiator := newScript(t, d, near)
		if f := initiator.expect("error 421"); f.kind != kindERR || f.channel != 0 || f.msgno != 0 {
			t.Errorf("the refusal came as %s %d %d", f.kind, f.channel, f.msgno)
		}
		wantHangUp(t, initiator)
		near.Close()
		check(t, <-refused)

		near, far = loopback(t)
		listener := newScript(t, d, far)
		listener.say(kindERR, 0, 0, "<error code='421'>closed for lunch</error>")
		_, err := Initiate(t.Context(), near, Config{})
		wantCode(t, err, CodeUnavailable)
		wantHangUp(t, listener)
	})
}

// wantHangUp reads to the end of the stream. A reset is an end too, but the script's own deadline is none.
func wantHangUp(t *testing.T, p *script) {
	t.Helper()
	if _, err := io.Copy(io.Discard, p.r); errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatal("the session did not hang up")
	}
}

func TestBothPeersMayUseOneMessageNumberAtOnce(t *testing.T) {
	eachDialect(t, func(t *testing.T, d Dialect) {
		p, s := scriptedListener(t, d, Config{Profiles: []Profile{echo}})
		started := background(func() error {
			_, err := s.Start(t.Context(), Proposal{URI: echoURI})
			return err
		})
		msgno := p.expect("start 1 profile ECHO").msgno
		p.say(kindMSG, 0, msgno, fmt.Sprintf("<start number='2'><profile uri='%s'/></start>", echoURI))
		if f := p.expect("profile ECHO"); f.kind != kindRPY || f.msgno != msgno {
			t.Errorf("message %d was answered by %s %d", msgno, f.kind, f.msgno)
		}
		p.say(kindRPY, 0, msgno, "<profile uri='"+echoURI+"'/>")
		check(t, <-started)
	})
}

func TestAnEmptyRequestAsksForAReleaseInBXXP(t *testing.T) {
	p, _ := scriptedInitiator(t, Config{Dialect: BXXP})
	p.say(kindMSG, 0, 1, "")
	if f := p.expect(""); f.kind != kindRPY {
		t.Errorf("the release was answered by %s", f.kind)
	}
	wantHangUp(t, p)

	p, _ = scriptedInitiator(t, Config{Dialect: BXXP, Profiles: []Profile{echo}, AllowClose: stillWorking})
	p.say(kindMSG, 0, 1, "")
	p.expect("error 550")
	p.open(1)

	p, s := scriptedListener(t, BXXP, Config{})
	released := background(func() error { return s.Release(t.Context()) })
	request := p.expect("")
	if request.kind != kindMSG || request.channel != 0 {
		t.Errorf("the release was asked for by %s on channel %d", request.kind, request.channel)
	}
	p.say(kindRPY, 0, request.msgno, "")
	check(t, <-released)
}

func TestAnonymousTakesOnlyAnAuthenticatorInBXXP(t *testing.T) {
	for identity, want := range map[string]string{
		"<authenticator>a guest</authenticator>":                                    "profile ANONYMOUS complete",
		"<authenticator>a guest</authenticator><authorization>root</authorization>": "profile ANONYMOUS error 501",
	} {
		p, _ := scriptedInitiator(t, Config{Dialect: BXXP, Mechanisms: []Mechanism{anonymous}})
		p.say(kindMSG, 0, 1, fmt.Sprintf("<start number='1'><profile uri='%s'><identity>%s</identity></profile></start>", p.wire.saslURI(anonymous.Name), identity))
		p.expect(want)
	}
}
