package upstream

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/emersion/go-sasl"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

const (
	// minCheckTimeout outlasts the pause that brokers make before a refusal, so that the cause is known.
	minCheckTimeout = 10 * time.Second
	// closeTimeout is how long a check waits for the broker to end the connection after the two closes.
	closeTimeout = time.Second
	// maxFramesBeforeClose allows for heartbeats.
	maxFramesBeforeClose = 16
)

// Check tries every address of broker i, and tells the records: those of all the routes that share this check.
func (p *Pool) Check(ctx context.Context, i int, records []*Health) {
	m := p.members[i]
	var running sync.WaitGroup
	for _, h := range records {
		running.Go(func() { p.refresh(ctx, m, h) })
	}
	running.Wait()

	started := map[netip.Addr]bool{}
	for _, h := range records {
		for _, a := range h.Addresses() {
			if started[a.IP] {
				continue
			}
			started[a.IP] = true
			running.Go(func() {
				result := observation{ip: a.IP, began: time.Now()}
				if result.problem = p.check(ctx, m, a.IP); ctx.Err() != nil {
					return
				}
				for _, h := range records {
					h.observe(result)
				}
			})
		}
	}
	running.Wait()
}

// check goes as far as a client's connection would with what the gateway has of its own:
// through its login and the open, or else through TLS to the list of mechanisms.
func (p *Pool) check(ctx context.Context, m *member, ip netip.Addr) error {
	ctx, cancel := context.WithTimeout(ctx, max(2*p.options.ConnectTimeout, minCheckTimeout))
	defer cancel()
	login := Login{Mechanism: sasl.Anonymous, headerOnly: true}
	if p.options.OwnLogin != nil {
		login = *p.options.OwnLogin
	}
	conn, err := p.dial(ctx, m, ip, Client{}, login)
	if err != nil {
		return err
	}
	defer conn.Close()
	if p.options.OwnLogin == nil {
		return p.checkOffer(conn)
	}
	if err := p.finishLogin(conn, m, login); err != nil {
		return err
	}
	return p.checkOpen(conn, m)
}

// checkOffer fails if the broker takes none of the mechanisms that clients can bring.
func (p *Pool) checkOffer(conn *Conn) error {
	relayed := p.options.Relayed
	if len(relayed) == 0 || slices.ContainsFunc(relayed, func(name string) bool { return slices.Contains(conn.offered, name) }) {
		return nil
	}
	return permanentError{fmt.Errorf("it offers %s and none of %q; turn one on at the broker, or change MECHANISMS", conn.offer(), relayed)}
}

// openError is a problem that shows only after the login.
type openError struct{ error }

func (e openError) Unwrap() error { return e.error }

func (p *Pool) checkOpen(conn *Conn, m *member) error {
	// Some brokers refuse a container id that is in use, as by another gateway's check.
	hello := amqp.Open{ContainerID: "amqp-gw-health-" + rand.Text(), Hostname: cmp.Or(p.options.Vhost, m.serverName)}
	_, _, err := conn.open(amqp.AppendFrame(nil, amqp.FrameAMQP, 0, hello.Encode(), nil))
	opened := err == nil
	if opened {
		if farewell := conn.closeInOrder(); farewell.Error != nil {
			err = farewell.Error
		}
	}
	said, refused := errors.AsType[*amqp.Error](err)
	// Artemis refuses a login in this way. Over a virtual host, RabbitMQ hangs up and Broker-J names other conditions.
	refusesLogin := opened && refused && said.Condition == amqp.UnauthorizedAccess
	mayBeTheVhost := !p.options.NoVhosts && !refusesLogin && (refused || isHangUp(err))
	switch {
	case err == nil:
		return nil
	case mayBeTheVhost && p.options.Vhost == "":
		return nil // Clients choose their own, and the account need not have the default one.
	case refused:
		err = permanentError{fmt.Errorf("it refused the gateway's open frame: %.500w", said)}
	case mayBeTheVhost:
		err = permanentError{errors.New("it hung up when it received the open frame; most likely the virtual host " +
			"in UPSTREAM_VHOST does not exist, or the account may not use it")}
	default:
		err = fmt.Errorf("after the login: %w", explain(err))
	}
	return openError{err}
}

// closeInOrder exchanges closes, and returns the broker's. A broker that refuses an open sends its own
// first, and then a close with an error. One that just leaves has served all the same, and gets a zero close.
func (c *Conn) closeInOrder() (farewell amqp.Close) {
	// If this fails because the broker has left, its reason may still be there to read.
	_, _ = c.Stream.Write(amqp.AppendFrame(nil, amqp.FrameAMQP, 0, amqp.Close{}.Encode(), nil))
	for range maxFramesBeforeClose {
		frame, err := amqp.ReadFrame(c.Stream, amqp.FrameAMQP, maxFrame)
		if err != nil {
			break
		}
		if code, performative, _, err := amqp.CutPerformative(frame.Body()); err == nil && code == amqp.CodeClose {
			c.Stream.Linger(closeTimeout)
			farewell, _ = amqp.DecodeClose(performative)
			break
		}
	}
	return farewell
}
