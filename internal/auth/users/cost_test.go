//go:build unix

package users

import (
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/test/authtest"
)

func cpuTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
		b.Fatal(err)
	}
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// BenchmarkLogin gives the figures in docs/performance.md. They come from processor time, which a busy machine changes little.
func BenchmarkLogin(b *testing.B) {
	line := func(change Change) string {
		path := filepath.Join(b.TempDir(), "users")
		change.Name, change.Password = "alice", "secret"
		authtest.Must(Set(path, change))
		return readFile(path)
	}
	measure := func(name, text string, logIn func(*auth.Authenticator)) {
		b.Run(name, func(b *testing.B) {
			a := authtest.Route(auth.Options{Users: authtest.Must(parse("users", text))})
			logIn(a) // A SCRAM client derives its key once.
			before := cpuTime(b)
			for b.Loop() {
				logIn(a)
			}
			b.ReportMetric(float64(b.N)/(cpuTime(b)-before).Seconds(), "logins/cpu-s")
		})
	}
	plain := func(a *auth.Authenticator) {
		authtest.Must(authtest.LogIn(b.Context(), a, "PLAIN", auth.Peer{}, "\x00alice\x00secret", nil))
	}
	verifiers := line(Change{SCRAM: new(true)})
	_, sha512Alone, _ := strings.Cut(verifiers, ":{SCRAM-SHA-512}")
	measure("PLAIN/bcrypt-10", line(Change{}), plain)
	measure("PLAIN/bcrypt-12", line(Change{Cost: 12}), plain)
	measure("PLAIN/SCRAM-SHA-256", verifiers, plain)
	measure("PLAIN/SCRAM-SHA-512", "alice:{SCRAM-SHA-512}"+sha512Alone, plain)
	for _, mechanism := range verifierKinds {
		client := authtest.Must(auth.SCRAMHashes[mechanism].NewClient("alice", "secret", ""))
		measure(mechanism, verifiers, func(a *auth.Authenticator) { authtest.Must(logInWithSCRAM(b, a, mechanism, client)) })
	}
}
