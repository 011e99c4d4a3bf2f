package enforce

import (
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/policy"
)

var nullSource = amqp.Attach{Name: "link1", Handle: 1, Role: amqp.Receiver}

func ownContainer(t *testing.T, receive string) *policy.Grant {
	p, err := policy.Parse([]byte(`rules: [{containers: "${user}", receive: ` + receive + `}]`))
	if err != nil {
		t.Fatal(err)
	}
	g, err := p.Admit(policy.Client{User: "alice", Container: "alice"})
	if err != nil {
		t.Fatal(err)
	}
	return g
}

// unsubscribing returns a rig whose client has attached with a null source.
func unsubscribing(t *testing.T) *rig {
	r := begun(t, Rules{Grant: ownContainer(t, "ok")})
	r.clientSends(up(nullSource))
	r.brokerGets("3 attach link1 h1 null receiver=true")
	return r
}

func TestNullSourceIsJudgedByTheAnswer(t *testing.T) {
	for _, answer := range []amqp.Attach{receiver(1, "ok"), nullSource} {
		r := unsubscribing(t)
		r.brokerSends(down(reply(answer)))
		r.clientSends(up(amqp.Detach{Handle: 1, Closed: true}))
		r.brokerGets("3 detach h1")
	}
	for _, address := range []string{"payroll", ""} {
		r := unsubscribing(t)
		r.brokerSends(down(reply(receiver(1, address))))
		r.closedWith(amqp.UnauthorizedAccess)
		// The other direction runs on until the caller has closed the connection.
		r.failure = nil
		if r.clientSends(up(amqp.Detach{Handle: 1, Closed: true})); len(r.toBroker)+len(r.toClient) > 0 {
			t.Errorf("%q: the broker got %q, and the client %q", address, summarize(r.toBroker), summarize(r.toClient))
		}
	}
}

func TestNothingReachesANullSourceBeforeTheAnswer(t *testing.T) {
	namesake := receiver(1, "ok")
	namesake.Handle = 2
	for name, c := range map[string]struct {
		frame     []byte
		condition amqp.Condition
	}{
		"detach":          {up(amqp.Detach{Handle: 1, Closed: true}), amqp.UnauthorizedAccess},
		"credit":          {up(amqp.Flow{Handle: some(1), LinkCredit: some(1)}), amqp.UnauthorizedAccess},
		"credit by count": {up(amqp.Flow{Handle: some(1), DeliveryCount: some(9), LinkCredit: some(0)}), amqp.UnauthorizedAccess},
		"a second handle": {up(namesake), amqp.IllegalState},
	} {
		r := unsubscribing(t)
		r.clientSends(c.frame)
		if r.closedWith(c.condition); len(r.toBroker) > 0 {
			t.Errorf("%s: the broker got %q", name, summarize(r.toBroker))
		}
	}
	r := begun(t, Rules{Grant: ownContainer(t, "ok")})
	r.clientSends(up(namesake), up(nullSource))
	r.closedWith(amqp.IllegalState)
}

func TestNullSourcesThatAreRefusedAtOnce(t *testing.T) {
	offersGlobal := nullSource
	offersGlobal.OfferedCapabilities = []string{"global"}
	for _, c := range []struct {
		grant  *policy.Grant
		attach amqp.Attach
	}{{usual, nullSource}, {ownContainer(t, "ok"), receiver(1, "")}, {grant(`receive: link1`), offersGlobal}} {
		for _, dialect := range []policy.Dialect{policy.Plain, policy.Artemis} {
			r := begun(t, Rules{Grant: c.grant, Dialect: dialect})
			r.clientSends(up(c.attach), up(amqp.Detach{Handle: 1, Closed: true}))
			r.brokerGets()
			r.deniedAs(KindReceive)
		}
	}
}

func TestReloadJudgesAResumedLink(t *testing.T) {
	r := unsubscribing(t)
	r.brokerSends(down(reply(receiver(1, "ok"))))
	if r.Regrant(ownContainer(t, `"o*"`), Enforcing) != nil || r.Regrant(ownContainer(t, "other"), Enforcing) == nil || r.Regrant(usual, Enforcing) == nil {
		t.Error("a reload must judge both the container id and the source")
	}
}
