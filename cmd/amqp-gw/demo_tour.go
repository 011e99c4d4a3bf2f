package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/Azure/go-amqp"

	"github.com/amqp-gw/amqp-gw/internal/probe"
)

const demoTimeout = time.Minute

func (d *demo) tour(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, demoTimeout)
	defer cancel()
	fmt.Printf("This is a gateway with a temporary CA, in front of an in-memory queue. The account %q lives on a SACRED server:\n\n", demoUser)
	fmt.Printf("    client --TLS, SASL--> %s --service account--> queue\n", d.url)
	fmt.Printf("                           '--BEEP, TLS, DIGEST-MD5--> %s\n\n", d.sacredURL)

	fmt.Print("The layers, as `amqp-gw probe` sees them:\n\n")
	target, err := probe.ParseURL(d.url)
	if err != nil {
		return err
	}
	trust := &tls.Config{RootCAs: d.ca.Pool(), ServerName: "localhost"}
	if !probe.Run(ctx, probe.Options{URL: target, TLS: trust, User: demoUser, Password: d.password}, printStep) {
		return errors.New("the demo's gateway did not let its own client in")
	}

	fmt.Print("\nA message through the gateway, with go-amqp:\n\n")
	conn, err := amqp.Dial(ctx, d.url, &amqp.ConnOptions{TLSConfig: trust, SASLType: amqp.SASLTypePlain(demoUser, d.password)})
	if err != nil {
		return err
	}
	return errors.Join(useLinks(ctx, conn), conn.Close())
}

func useLinks(ctx context.Context, conn *amqp.Conn) error {
	session, err := conn.NewSession(ctx, nil)
	if err != nil {
		return err
	}
	if err := passMessage(ctx, session); err != nil {
		return err
	}
	fmt.Printf("\nA link that the policy refuses. It allows every address but %s:\n\n", demoDenied)
	_, err = session.NewSender(ctx, demoDenied, nil)
	if err == nil {
		return errors.New("the demo's gateway did not refuse a link to " + demoDenied)
	}
	refusal, ok := errors.AsType[*amqp.Error](err)
	if !ok {
		return err
	}
	fmt.Printf("refused   %s: %s\n", refusal.Condition, refusal.Description)
	return nil
}

func passMessage(ctx context.Context, session *amqp.Session) error {
	const greeting = "Hello through amqp-gw"
	sender, err := session.NewSender(ctx, demoQueue, nil)
	if err != nil {
		return err
	}
	if err := sender.Send(ctx, amqp.NewMessage([]byte(greeting)), nil); err != nil {
		return err
	}
	fmt.Printf("sent      %q to %s\n", greeting, demoQueue)
	receiver, err := session.NewReceiver(ctx, demoQueue, nil)
	if err != nil {
		return err
	}
	message, err := receiver.Receive(ctx, nil)
	if err != nil {
		return err
	}
	fmt.Printf("received  %q from %s\n", message.GetData(), demoQueue)
	return receiver.AcceptMessage(ctx, message)
}

func (d *demo) invite() {
	program, err := os.Executable() // under `go run` there is no amqp-gw on PATH
	if err != nil {
		program = "amqp-gw"
	}
	fmt.Printf(`
Connect your own AMQP 1.0 client. Any address is a queue, but the policy denies %[9]s.

    URL            %[1]s
    CA file        %s
    SASL           PLAIN
    User           %s
    Password file  %s
    Policy file    %[10]s

The certificate is for localhost and 127.0.0.1. For example:

    %[5]s probe %[1]s --user %[3]s \
        --ca %[6]s --password-file %[7]s

The account can keep files too, and change its password:

    %[5]s sacred list --server %[8]s --user %[3]s \
        --ca %[6]s --password-file %[7]s

The gateway's log follows, starting with the address of its admin page. Ctrl-C stops it and removes these files.
`, d.url, d.caFile, demoUser, d.passwordFile, quoteWord(program), quoteWord(d.caFile), quoteWord(d.passwordFile), d.sacredURL,
		demoDenied, d.policyFile)
}

// quoteWord keeps a path with spaces in one piece, in the shells of Unix and Windows alike.
func quoteWord(path string) string {
	if strings.Contains(path, " ") {
		return `"` + path + `"`
	}
	return path
}
