package auth

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"net/netip"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

var (
	flooder   = Peer{Address: netip.MustParseAddr("192.0.2.1")}
	bystander = Peer{Address: netip.MustParseAddr("192.0.2.2")}
)

// flood guesses at as many names, all at once. It counts the guesses that have begun and those that have ended.
func flood(t *testing.T, a *Authenticator, guesses int) (begun, ended *atomic.Int64, stop func()) {
	begun, ended = new(atomic.Int64), new(atomic.Int64)
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	for i := range guesses {
		running.Go(func() {
			e := must(a.Start(ctx, "PLAIN", flooder, func(string) error { begun.Add(1); return nil }))
			_, _, _ = e.Next(fmt.Appendf(nil, "\x00name%d\x00guess", i))
			ended.Add(1)
		})
	}
	return begun, ended, func() {
		cancel()
		running.Wait()
	}
}

func TestAFloodOfPasswordsToHashDelaysOnlyItsSource(t *testing.T) {
	a := must(New(Options{Users: usersOf(t, UserChange{Name: "alice"})}))
	for range cap(hashing) {
		hashing <- struct{}{}
	}
	guesses := int64(1000 * cap(hashing))
	begun, ended, stop := flood(t, a, int(guesses))
	defer stop()
	peers.Wait(t, "the flood to queue", func() bool { return begun.Load() == guesses })
	for range cap(hashing) {
		<-hashing
	}
	wantText(t, summary(respond(t, a, "PLAIN", bystander, "\x00alice\x00secret")), "alice []")
	if ahead := ended.Load(); ahead > guesses/2 {
		t.Errorf("%d of %d guesses went first", ahead, guesses)
	}
}

// narrowDirectory has as few connections as LDAP has.
type narrowDirectory struct {
	directory
	connections chan struct{}
}

func (d *narrowDirectory) CheckPassword(ctx context.Context, user, password string) (Identity, error) {
	d.connections <- struct{}{}
	defer func() { <-d.connections }()
	return d.directory.CheckPassword(ctx, user, password)
}

func TestAFloodOfPasswordsForTheDirectoryDelaysOnlyItsSource(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := must(New(Options{Directory: &narrowDirectory{directory{delay: time.Second}, make(chan struct{}, maxLDAPConnections)}}))
		_, _, stop := flood(t, a, 1000)
		defer stop()
		synctest.Wait()
		began := time.Now()
		wantText(t, summary(respond(t, a, "PLAIN", bystander, "\x00alice\x00secret")), "alice []")
		if took := time.Since(began); took > 2*time.Second {
			t.Errorf("it took %v", took)
		}
	})
}

func memoryStats() (stats runtime.MemStats) {
	runtime.ReadMemStats(&stats)
	return stats
}

func TestLittleIsReadOfAnLDAPServerBeforeTLS(t *testing.T) {
	nulls := append([]byte{0x30, 0x80}, bytes.Repeat([]byte{5, 0}, 500_000)...)
	server := peers.Serve(t, func(_ context.Context, conn net.Conn) {
		_, _ = conn.Read(make([]byte, 512))
		_, _ = conn.Write(nulls)
	})
	l := must(NewLDAP(LDAPOptions{URLs: []string{"ldap://" + server}, UserBase: "dc=x", Timeout: peers.Patience}))
	before := memoryStats().TotalAlloc
	_, err := l.CheckPassword(t.Context(), "alice", "secret")
	if used := memoryStats().TotalAlloc - before; used > 16<<20 {
		t.Errorf("1 MB from an unverified peer took %d MiB", used>>20)
	}
	wantFailure(t, err, ErrUnavailable, "StartTLS")
}
