package brokers

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/Azure/go-amqp"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// A burst is messages that a client sends on one session without waiting for their outcomes, which
// the drivers in test/peers cannot do. The programs in testdata read it as JSON.
type burst struct {
	Host, Port, User, Password string

	Links      []string // addresses; "" is the anonymous relay
	Messages   []burstMessage
	FrameSize  int  // rhea only: below the broker's
	Transacted bool // Proton only
}

type burstMessage struct {
	Link         int
	To, Subject  string
	Size, IDSize int // of the body, and of the message-id, which comes before the destination
	Settled      bool
	Commit       bool // the transaction ends after it
}

// A burstReport holds conditions, or "accepted". A message that was not sent or got no outcome has "".
type burstReport struct {
	Outcomes []string // by message
	Closed   []string // by link
	Commits  []string
}

// send has the client send the burst to a plain listener, as alice.
func (b burst) send(t *testing.T, client peers.Client, address string) (report burstReport) {
	t.Helper()
	b.Host, b.Port, _ = net.SplitHostPort(address)
	b.User, b.Password = "alice", peers.Password("alice")
	var cmd *exec.Cmd
	switch client.Name {
	case peers.GoAMQP.Name:
		return b.sendWithGo(t, address)
	case peers.Proton.Name:
		if exec.Command("/usr/bin/python3", "-c", "import proton").Run() != nil {
			peers.Missing(t, "python3-qpid-proton")
		}
		cmd = exec.Command("/usr/bin/python3", "testdata/burst.py")
	default:
		if _, err := os.Stat("../peers/drivers/node_modules/rhea"); err != nil {
			peers.Missing(t, "rhea (npm ci in test/peers/drivers)")
		}
		cmd = exec.Command(peers.Need(t, "node"), "testdata/burst.js")
	}
	plan, err := json.Marshal(b)
	if err != nil {
		t.Fatal(err)
	}
	cmd.Stdin = bytes.NewReader(plan)
	if err := json.Unmarshal([]byte(peers.Start(t, cmd).WaitLine(t, `"Outcomes"`)), &report); err != nil {
		t.Fatal(err)
	}
	return report
}

func (b burst) sendWithGo(t *testing.T, address string) burstReport {
	ctx, cancel := context.WithTimeout(t.Context(), peers.Patience)
	defer cancel()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	conn, err := amqp.Dial(ctx, "amqp://"+address, &amqp.ConnOptions{SASLType: amqp.SASLTypePlain(b.User, b.Password)})
	must(err)
	defer conn.Close()
	session, err := conn.NewSession(ctx, nil)
	must(err)
	links := make([]*amqp.Sender, len(b.Links))
	for i, target := range b.Links {
		links[i], err = session.NewSender(ctx, target, &amqp.SenderOptions{SettlementMode: amqp.SenderSettleModeMixed.Ptr()})
		must(err)
	}

	report := burstReport{Outcomes: make([]string, len(b.Messages)), Closed: make([]string, len(b.Links))}
	note := func(i int, err error) {
		t.Helper()
		if closed, ok := errors.AsType[*amqp.LinkError](err); ok && closed.RemoteErr != nil {
			report.Closed[b.Messages[i].Link] = string(closed.RemoteErr.Condition)
		} else if refusal, ok := errors.AsType[*amqp.Error](err); ok && !errors.As(err, new(*amqp.SessionError)) && !errors.As(err, new(*amqp.ConnError)) {
			report.Outcomes[i] = string(refusal.Condition) // go-amqp itself refused to send it.
		} else {
			must(err)
		}
	}
	receipts := map[int]amqp.SendReceipt{}
	for i, m := range b.Messages {
		message := amqp.NewMessage(make([]byte, m.Size))
		message.Properties = &amqp.MessageProperties{MessageID: strings.Repeat("i", m.IDSize)}
		if m.To != "" {
			message.Properties.To = &m.To
		}
		if m.Subject != "" {
			message.Properties.Subject = &m.Subject
		}
		if m.Settled {
			note(i, links[m.Link].Send(ctx, message, &amqp.SendOptions{Settled: true}))
		} else if receipt, err := links[m.Link].SendWithReceipt(ctx, message, nil); err != nil {
			note(i, err)
		} else {
			receipts[i] = receipt
		}
	}
	for i, receipt := range receipts {
		state, err := receipt.Wait(ctx)
		note(i, err)
		switch state := state.(type) {
		case *amqp.StateAccepted:
			report.Outcomes[i] = "accepted"
		case *amqp.StateRejected:
			report.Outcomes[i] = string(state.Error.Condition)
		}
	}
	return report
}
