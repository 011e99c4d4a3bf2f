package users

import (
	"context"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/test/authtest"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// writeUsers makes a file of cheaply hashed accounts, whose password is "secret" unless given.
func writeUsers(t testing.TB, changes ...Change) string {
	path := filepath.Join(t.TempDir(), "users")
	for _, change := range changes {
		if change.Password == "" {
			change.Password = "secret"
		}
		change.Cost, change.Iterations = minCost, minIterations
		authtest.Must(Set(path, change))
	}
	return path
}

func usersOf(t testing.TB, changes ...Change) *File {
	return authtest.Must(Load(writeUsers(t, changes...)))
}

func TestPasswordsInTheUsersFile(t *testing.T) {
	longest := strings.Repeat("x", maxBcryptBytes)
	a := authtest.Route(auth.Options{Cache: time.Minute, Users: usersOf(t,
		Change{Name: "alice", Groups: []string{"ops", "dev"}},
		Change{Name: "long", Password: longest},
		Change{Name: "scram", Password: longest + "\u2168", SCRAM: new(true)},
	)})
	for _, c := range [][3]string{
		{"alice", "secret", "alice [dev ops]"},
		{"alice", "Secret", "wrong password"},
		{"Alice", "secret", "unknown user"},
		{"long", longest, "long []"},
		{"long", longest + "y", "72 bytes"},
		{"scram", longest + "IX", "scram []"},
		{"scram", longest, "wrong password"},
		{"scram", "\a", "wrong password"},
	} {
		authtest.WantText(t, authtest.Summary(authtest.Plain(t, a, c[0], c[1])), c[2])
	}
	for name := range strings.SplitSeq("abcdefghijkl", "") { // whichever account is its decoy
		_, err := authtest.Plain(t, a, name, "secret")
		authtest.WantFailure(t, err, auth.ErrDenied, "unknown user")
	}
}

// occupyHashing takes every turn.
func occupyHashing() (width int, release func()) {
	leave, ok := hashing.TryEnter(authtest.Flooder.Address)
	if !ok {
		return 0, func() {}
	}
	width, releaseOthers := occupyHashing()
	return width + 1, func() { leave(); releaseOthers() }
}

func TestUnknownUsersQueueForHashingToo(t *testing.T) {
	a := authtest.Route(auth.Options{Users: usersOf(t, Change{Name: "alice"})})
	_, release := occupyHashing()
	defer release()
	for _, user := range []string{"alice", "nobody"} {
		ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		_, err := authtest.LogIn(ctx, a, "PLAIN", auth.Peer{}, "\x00"+user+"\x00secret", nil)
		cancel()
		authtest.WantFailure(t, err, auth.ErrBusy, "hashing is overloaded")
	}
}

func TestAFloodOfPasswordsToHashDelaysOnlyItsSource(t *testing.T) {
	a := authtest.Route(auth.Options{Users: usersOf(t, Change{Name: "alice"})})
	width, release := occupyHashing()
	guesses := int64(1000 * width)
	begun, ended, stop := authtest.Flood(t, a, int(guesses))
	defer stop()
	peers.Wait(t, "the flood to queue", func() bool { return begun.Load() == guesses })
	release()
	authtest.WantText(t, authtest.Summary(authtest.Respond(t, a, "PLAIN", authtest.Bystander, "\x00alice\x00secret")), "alice []")
	if ahead := ended.Load(); ahead > guesses/2 {
		t.Errorf("%d of %d guesses went first", ahead, guesses)
	}
}
