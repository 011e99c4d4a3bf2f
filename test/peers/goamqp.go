package peers

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"testing"

	"github.com/Azure/go-amqp"
)

type goAMQP struct {
	conn      *amqp.Conn
	session   *amqp.Session
	senders   map[string]*amqp.Sender
	receivers map[string]*amqp.Receiver
}

func startGoAMQP(t testing.TB) driver {
	g := &goAMQP{senders: map[string]*amqp.Sender{}, receivers: map[string]*amqp.Receiver{}}
	t.Cleanup(g.close)
	return func(cmd command) (r reply) {
		ctx, cancel := context.WithTimeout(context.Background(), Patience)
		defer cancel()
		var err error
		switch cmd.Op {
		case "connect":
			err = g.connect(ctx, t, cmd.Dial)
		case "send":
			err = g.send(ctx, cmd.Address, cmd.Message)
		case "listen":
			r.Address, err = g.listen(ctx, cmd.Address)
		case "receive":
			r.Message, err = g.receive(ctx, cmd.Address)
		case "wait":
			select {
			case <-g.conn.Done():
				err = cmp.Or[error](g.conn.Err(), &amqp.ConnError{})
			case <-ctx.Done():
			}
		case "close":
			g.close()
		default:
			r.Fault = "go-amqp's driver has no such operation"
		}
		if ctx.Err() != nil {
			t.Fatalf("go-amqp: %s took more than %v", cmd.Op, Patience)
		}
		r.Failure = goFailure(err)
		return r
	}
}

func (g *goAMQP) close() {
	if g.conn != nil {
		g.conn.Close()
	}
}

func (g *goAMQP) connect(ctx context.Context, t testing.TB, dial Dial) (err error) {
	g.conn, err = amqp.Dial(ctx, dial.URL, &amqp.ConnOptions{
		HostName:     dial.Hostname,
		ContainerID:  dial.ContainerID,
		MaxFrameSize: dial.MaxFrameSize,
		TLSConfig:    dial.tlsConfig(t),
		SASLType: map[string]amqp.SASLType{
			"PLAIN":     amqp.SASLTypePlain(dial.User, dial.Password),
			"EXTERNAL":  amqp.SASLTypeExternal(""),
			"ANONYMOUS": amqp.SASLTypeAnonymous(),
			"XOAUTH2":   amqp.SASLTypeXOAUTH2(dial.User, dial.Password, 64<<10),
		}[dial.Mechanism],
	})
	return err
}

func (d Dial) tlsConfig(t testing.TB) *tls.Config {
	config := &tls.Config{ServerName: d.ServerName, RootCAs: x509.NewCertPool()}
	if d.CAFile != "" {
		roots, err := os.ReadFile(d.CAFile)
		if err != nil {
			t.Fatal(err)
		}
		config.RootCAs.AppendCertsFromPEM(roots)
	}
	if d.CertFile != "" {
		pair, err := tls.LoadX509KeyPair(d.CertFile, d.KeyFile)
		if err != nil {
			t.Fatal(err)
		}
		// Like the other clients, present it whichever authorities the server names.
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &pair, nil }
	}
	return config
}

func (g *goAMQP) begin(ctx context.Context) (err error) {
	if g.session == nil {
		g.session, err = g.conn.NewSession(ctx, nil)
	}
	return err
}

func (g *goAMQP) send(ctx context.Context, address string, m Message) (err error) {
	if err := g.begin(ctx); err != nil {
		return err
	}
	if g.senders[address] == nil {
		if g.senders[address], err = g.session.NewSender(ctx, address, nil); err != nil {
			return err
		}
	}
	receipt, err := g.senders[address].SendWithReceipt(ctx, toGoMessage(m), nil)
	var state amqp.DeliveryState
	if err == nil {
		state, err = receipt.Wait(ctx)
	}
	if err != nil {
		delete(g.senders, address)
		return err
	}
	switch state := state.(type) {
	case *amqp.StateAccepted:
		return nil
	case *amqp.StateRejected:
		return remoteFailure("delivery", state.Error)
	}
	return &Failure{Scope: "delivery"}
}

func (g *goAMQP) listen(ctx context.Context, address string) (string, error) {
	if err := g.begin(ctx); err != nil || g.receivers[address] != nil {
		return address, err
	}
	receiver, err := g.session.NewReceiver(ctx, address, &amqp.ReceiverOptions{Credit: -1, DynamicAddress: address == ""})
	if err != nil {
		return "", err
	}
	address = cmp.Or(address, receiver.Address())
	g.receivers[address] = receiver
	return address, nil
}

func (g *goAMQP) receive(ctx context.Context, address string) (Message, error) {
	if _, err := g.listen(ctx, address); err != nil {
		return Message{}, err
	}
	receiver := g.receivers[address]
	if err := receiver.IssueCredit(1); err != nil {
		return Message{}, err
	}
	message, err := receiver.Receive(ctx, nil)
	if err != nil {
		delete(g.receivers, address)
		return Message{}, err
	}
	return fromGoMessage(message), receiver.AcceptMessage(ctx, message)
}

func toGoMessage(m Message) *amqp.Message {
	orNil := func(text string) *string {
		if text == "" {
			return nil
		}
		return &text
	}
	properties := &amqp.MessageProperties{To: orNil(m.To), Subject: orNil(m.Subject), ReplyTo: orNil(m.ReplyTo)}
	if m.MessageID != "" {
		properties.MessageID = m.MessageID
	}
	if m.CorrelationID != "" {
		properties.CorrelationID = m.CorrelationID
	}
	if m.UserID != "" {
		properties.UserID = []byte(m.UserID)
	}
	out := &amqp.Message{Properties: properties, Value: m.Body}
	if m.Binary {
		out.Value, out.Data = nil, [][]byte{[]byte(m.Body)}
	}
	if len(m.Properties) > 0 {
		out.ApplicationProperties = map[string]any{}
	}
	for name, value := range m.Properties {
		out.ApplicationProperties[name] = value
	}
	return out
}

func fromGoMessage(in *amqp.Message) Message {
	m := Message{Body: string(in.GetData()), Binary: in.Data != nil, Properties: map[string]string{}}
	if !m.Binary {
		m.Body, _ = in.Value.(string)
	}
	if p := in.Properties; p != nil {
		text := func(field *string) string { return *cmp.Or(field, new("")) }
		m.To, m.Subject, m.ReplyTo, m.UserID = text(p.To), text(p.Subject), text(p.ReplyTo), string(p.UserID)
		m.MessageID, _ = p.MessageID.(string)
		m.CorrelationID, _ = p.CorrelationID.(string)
	}
	for name, value := range in.ApplicationProperties {
		m.Properties[name] = fmt.Sprint(value)
	}
	return m
}

func goFailure(err error) *Failure {
	var (
		failure *Failure
		conn    *amqp.ConnError
		session *amqp.SessionError
		link    *amqp.LinkError
		refusal *amqp.Error
	)
	switch {
	case err == nil || errors.As(err, &failure):
		return failure
	case errors.As(err, &conn) && conn.RemoteErr != nil:
		return remoteFailure("connection", conn.RemoteErr)
	case errors.As(err, &session) && session.RemoteErr != nil:
		return remoteFailure("session", session.RemoteErr)
	case errors.As(err, &link):
		return remoteFailure("link", cmp.Or(link.RemoteErr, &amqp.Error{Description: err.Error()}))
	case errors.As(err, &refusal):
		return remoteFailure("link", refusal)
	}
	return &Failure{Scope: "transport", Description: err.Error()}
}

func remoteFailure(scope string, err *amqp.Error) *Failure {
	err = cmp.Or(err, &amqp.Error{})
	return &Failure{scope, string(err.Condition), err.Description}
}
