package sacred

import (
	"context"
	"crypto/tls"
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/emersion/go-sasl"

	"github.com/amqp-gw/amqp-gw/internal/beep"
	"github.com/amqp-gw/amqp-gw/internal/beep/digestmd5"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

// scripted serves one session that is not ours, to show how the client takes it.
func scripted(t *testing.T, config beep.Config) string {
	listener := listen(t)
	config.HandshakeTimeout = peers.Patience
	var served sync.WaitGroup
	served.Go(func() {
		if conn, err := listener.Accept(); err == nil {
			_ = beep.Serve(t.Context(), conn, config)
		}
	})
	t.Cleanup(func() {
		listener.Close()
		served.Wait()
	})
	return listener.Addr().String()
}

func TestDialErrorsAreToldApart(t *testing.T) {
	kinds := []error{ErrWrongPassword, ErrTemporary, ErrUnreachable, ErrUntrusted, ErrNoTLS}
	check := func(ctx context.Context, address string, config *tls.Config, expected error) {
		t.Helper()
		_, err := Dial(ctx, address, config)
		for _, kind := range kinds {
			if errors.Is(err, kind) != errors.Is(expected, kind) {
				t.Fatalf("got %v, want only %v", err, expected)
			}
		}
	}
	ctx, secure := patient(t), beep.Config{TLS: serverTLS(testCA)}
	check(ctx, peers.FreeAddress(t), clientTLS(), ErrUnreachable)
	check(ctx, scripted(t, beep.Config{}), clientTLS(), ErrNoTLS)
	check(ctx, scripted(t, secure), &tls.Config{RootCAs: testCA.Pool(), ServerName: "another.test"}, ErrUntrusted)
	check(ctx, scripted(t, secure), &tls.Config{InsecureSkipVerify: true}, ErrUntrusted)

	silent := listen(t)
	defer silent.Close()
	brief, cancel := context.WithTimeout(ctx, 20*time.Millisecond)
	defer cancel()
	check(brief, silent.Addr().String(), clientTLS(), ErrUnreachable)
}

// yesMan reports success for any response, without the proof.
type yesMan struct{ sasl.Server }

func (y yesMan) Next(response []byte) ([]byte, bool, error) {
	if len(response) == 0 {
		return y.Server.Next(response)
	}
	return nil, true, nil
}

func digestPeer(t *testing.T, wrap func(sasl.Server) sasl.Server) *Client {
	return mustDial(t, scripted(t, beep.Config{TLS: serverTLS(testCA), Mechanisms: []beep.Mechanism{{
		Name: digestmd5.Name,
		New: func(context.Context, *beep.Login) sasl.Server {
			return wrap(digestmd5.NewServer(digestmd5.ServerConfig{
				Realms: []string{"first", "second"}, Services: []string{saslService},
				AcceptHost: func(host string) bool { return host == "127.0.0.1" },
				Lookup: func(string, string) (digestmd5.Verifier, bool, error) {
					return digestmd5.NewVerifier("alice", "second", "pw"), true, nil
				},
			}))
		},
	}}}))
}

func TestServerMustProveThePassword(t *testing.T) {
	client := digestPeer(t, func(s sasl.Server) sasl.Server { return yesMan{s} })
	want(t, client.Login(t.Context(), "alice", "anything", ""), ErrUntrusted)
}

func TestRealmIsChosenAmongThoseOffered(t *testing.T) {
	client := digestPeer(t, func(s sasl.Server) sasl.Server { return s })
	want(t, client.Login(t.Context(), "alice", "pw", ""), ErrWrongPassword)
	want(t, client.LoginChoosing(t.Context(), "pw", func(offered []string) (string, string) {
		if !slices.Equal(offered, []string{"first", "second"}) {
			t.Errorf("offered %q", offered)
		}
		return "alice", "second"
	}), nil)
}

func TestBadRepliesAreNeverSuccess(t *testing.T) {
	replies := make(chan string, 1)
	client := mustDial(t, scripted(t, beep.Config{TLS: serverTLS(testCA), Profiles: []beep.Profile{{
		URI:     profileURI,
		Handler: func(context.Context, *beep.Request) (beep.Message, error) { return beep.XML([]byte(<-replies)), nil },
	}}}))
	for reply, text := range map[string]string{
		string(downloaded(file("other", "x"))): "other credentials",
		okReply:                                "in place of DownloadResponse",
		`<error code="557">stale</error>`:      "code 557",
		`<error code="200"/>`:                  "code 554",
		strings.Repeat("<a>", 1000):            "nested deeper",
		strings.Repeat(" ", maxReplyBytes):     "limit exceeded",
	} {
		replies <- reply
		if _, err := client.Download(t.Context(), "k"); err == nil || !strings.Contains(err.Error(), text) {
			t.Errorf("%.30q: got %v, want %q", reply, err, text)
		}
	}
}
