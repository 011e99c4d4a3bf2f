package peers

import (
	"bufio"
	"crypto/tls"
	"encoding/base64"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"
)

// SCRAMClient is GNU SASL as a SCRAM client.
type SCRAMClient struct {
	t      testing.TB
	input  io.Writer
	output *bufio.Reader
}

// StartSCRAMClient starts gsasl and returns its first message. The TLS session to bind to is
// for a -PLUS mechanism, and nil otherwise.
func StartSCRAMClient(t testing.TB, mechanism, user, password string, session *tls.ConnectionState) (*SCRAMClient, []byte) {
	t.Helper()
	cmd := exec.Command(Need(t, "gsasl"), "--client", "--quiet", "--no-starttls", "--mechanism", mechanism, "-a", user, "-p", password)
	cmd.Env = append(os.Environ(), "LC_ALL=C.UTF-8")
	if session == nil {
		cmd.Args = append(cmd.Args, "--no-cb")
	}
	input, err := cmd.StdinPipe()
	if err != nil {
		t.Fatal(err)
	}
	output, writeEnd, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { output.Close() })
	cmd.Stdout = writeEnd
	Start(t, cmd)
	writeEnd.Close()
	if err := output.SetReadDeadline(time.Now().Add(Patience)); err != nil {
		t.Fatal(err)
	}
	c := &SCRAMClient{t, input, bufio.NewReader(output)}
	c.readLine() // the mechanism's name
	if session == nil {
		return c, c.readMessage()
	}
	binding, err := session.ExportKeyingMaterial("EXPORTER-Channel-Binding", []byte{}, 32)
	if err != nil {
		t.Fatal(err)
	}
	return c, c.Answer(binding)
}

// Answer returns gsasl's answer to a message. It fails the test if gsasl refuses the
// message, as it does a wrong server signature.
func (c *SCRAMClient) Answer(message []byte) []byte {
	c.t.Helper()
	fmt.Fprintln(c.input, base64.StdEncoding.EncodeToString(message))
	return c.readMessage()
}

func (c *SCRAMClient) readLine() string {
	c.t.Helper()
	line, err := c.output.ReadString('\n')
	if err != nil {
		c.t.Fatalf("gsasl gave up after %q: %v", line, err)
	}
	return strings.TrimSuffix(line, "\n")
}

func (c *SCRAMClient) readMessage() []byte {
	c.t.Helper()
	line := c.readLine()
	message, err := base64.StdEncoding.DecodeString(line[strings.LastIndex(line, " ")+1:]) // after any prompt
	if err != nil {
		c.t.Fatalf("gsasl said %q", line)
	}
	return message
}
