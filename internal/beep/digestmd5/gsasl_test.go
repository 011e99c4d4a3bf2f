package digestmd5

import (
	"bufio"
	"context"
	"crypto/md5"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// A gsasl is GNU SASL's command, which speaks in lines of base64.
type gsasl struct {
	cmd    *exec.Cmd
	in     io.WriteCloser
	out    *bufio.Scanner
	stderr strings.Builder
}

func startGSASL(t *testing.T, role string, creds Credentials) *gsasl {
	ctx, cancel := context.WithTimeout(t.Context(), peers.Patience)
	g := &gsasl{cmd: exec.CommandContext(ctx, peers.Need(t, "gsasl"), role, "--mechanism", Name, "--service", "sacred",
		"--hostname", "localhost", "--realm", creds.Realm, "--quality-of-protection", "qop-auth", "--quiet", "--no-starttls",
		"--password", creds.Password, "--authentication-id", creds.User)}
	g.cmd.Env, g.cmd.Stderr = []string{"LC_ALL=C.UTF-8"}, &g.stderr
	t.Cleanup(func() {
		cancel()
		_ = g.cmd.Wait()
	})
	out, err := g.cmd.StdoutPipe()
	if err == nil {
		g.in, err = g.cmd.StdinPipe()
	}
	if err = errors.Join(err, g.cmd.Start()); err != nil {
		t.Fatal(err)
	}
	g.out = bufio.NewScanner(out)
	return g
}

// receive returns the next message that is not empty, or nil at the end.
func (g *gsasl) receive() []byte {
	for g.out.Scan() {
		if message, err := base64.StdEncoding.DecodeString(g.out.Text()); err == nil && len(message) > 0 {
			return message
		}
	}
	return nil
}

func (g *gsasl) send(message []byte) { fmt.Fprintln(g.in, base64.StdEncoding.EncodeToString(message)) }

// finish returns gsasl's verdict on the exchange.
func (g *gsasl) finish() error {
	g.send(nil)
	g.in.Close()
	g.receive()
	if err := g.cmd.Wait(); err != nil {
		return fmt.Errorf("%w: %s", err, g.stderr.String())
	}
	return nil
}

func TestAgainstGSASL(t *testing.T) {
	for _, theirs := range []Credentials{
		{User: "alice", Password: "secret"},
		{User: "alice", Password: "pässwörd"},
		{User: "alice", Password: "пароль€"},
		{User: "алиса", Password: "pä€"},
	} {
		theirs.Realm = "example.org"
		for _, right := range []bool{true, false} {
			ours := theirs
			if !right {
				ours.Password += "!"
			}
			name := fmt.Sprint(theirs.User, " ", ours.Password)
			t.Run("client "+name, func(t *testing.T) {
				g, c := startGSASL(t, "--server", theirs), clientOf(ours, "sacred", "localhost")
				response, err := c.Next(g.receive())
				if err != nil {
					t.Fatal(err)
				}
				g.send(response)
				_, proof := c.Next(g.receive())
				if verdict := g.finish(); (proof == nil) != right || (verdict == nil) != right {
					t.Fatalf("we say %v, and gsasl %v", proof, verdict)
				}
			})
			t.Run("server "+name, func(t *testing.T) {
				g, s := startGSASL(t, "--client", theirs), serverOf(ours, "sacred", "localhost")
				challenge, _, _ := s.Next(nil)
				g.send(challenge)
				rspauth, _, err := s.Next(g.receive())
				if !right && errors.Is(err, ErrRefused) {
					return
				}
				g.send(rspauth)
				if verdict := g.finish(); !right || err != nil || verdict != nil {
					t.Fatalf("we say %v, and gsasl %v", err, verdict)
				}
			})
		}
	}
}

// gsasl converts the password to ISO 8859-1 but not the user name, against section 2.1.2.1.
func TestGSASLHashesLatin1NamesAsUTF8(t *testing.T) {
	creds := Credentials{User: "jürgen", Realm: "r", Password: "päss"}
	g, s := startGSASL(t, "--client", creds), serverOf(creds, "sacred", "localhost")
	s.Lookup = func(_, _ string) (Verifier, bool, error) { return md5.Sum([]byte("jürgen:r:p\xe4ss")), true, nil }
	challenge, _, _ := s.Next(nil)
	g.send(challenge)
	if _, _, err := s.Next(g.receive()); err != nil {
		t.Fatal(err)
	}
}
