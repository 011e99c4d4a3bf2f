package reader

import (
	"fmt"
	"runtime"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(peers.Suite(m)) }

// fenced lets a test write a page in a raw string.
var fenced = strings.NewReplacer("~~~", "```", "´", "`").Replace

func TestAPageIsFollowed(t *testing.T) {
	t.Parallel()
	peers.Need(t, "openssl")
	r := open(t, "page", fenced(`# Title
Save this as ´a.txt´:

~~~text
example.com
~~~
Add a line to ´a.txt´:
~~~text
two
~~~
~~~console
$ mkdir sub && cd sub; plain=1
$ cat ../a.txt - <<END
$plain
END
replaced
two
1
$ printenv plain
$ read -r word; echo "$word"; cd ..
Password for alice:
typed
$ systemctl start it
~~~
~~~sh
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost \
  -addext subjectAltName=DNS:localhost -keyout key.pem -out cert.pem
export AMQP_GW_TLS_CERT=cert.pem AMQP_GW_TLS_KEY=key.pem AMQP_GW_UPSTREAM=amqp://localhost:5672
amqp-gw serve 2>&1 | tee log   # a comment
~~~
~~~console
$ echo "another terminal$AMQP_GW_TLS_KEY"
another terminal
~~~
~~~sh
amqp-gw serve
~~~
`), Options{
		Replace: map[string]string{"example.com": "replaced", "localhost:5672": peers.FreeAddress(t)},
		Input:   map[string]string{"read": "typed"}, Fails: []string{"printenv"}, Exempt: map[string]string{"systemctl": "no services"},
	})
	r.Through("tee log")
	first := r.Gateway()
	r.Finish()
	if !first.Exited() || r.Gateway().Exited() {
		t.Error("the second gateway must replace the first")
	}
}

// recorder keeps the failures of a test that is meant to fail.
type recorder struct {
	testing.TB
	failures string
}

func (r *recorder) Errorf(format string, args ...any) { r.failures += fmt.Sprintf(format, args...) }
func (r *recorder) Fatalf(format string, args ...any) { r.Errorf(format, args...); runtime.Goexit() }

func TestAWrongPageFails(t *testing.T) {
	t.Parallel()
	for page, want := range map[string]string{
		"~~~sh\nfalse\ntrue\n~~~":                  "exited with 1",
		"~~~sh\nfalse | cat\n~~~":                  "exited with 1",
		"~~~console\n$ echo a; echo b\na\n~~~":     "The page shows",
		"~~~console\n$ echo a\n...\nb\n~~~":        "The page shows",
		"~~~bash\ntrue\n~~~":                       "neither tried",
		"Save it as ´/etc/a´:\n~~~yaml\na: b\n~~~": "outside",
	} {
		failed := &recorder{}
		t.Run(want, func(t *testing.T) {
			failed.TB = t
			r, done := open(failed, "page", fenced(page), Options{}), make(chan struct{})
			go func() {
				defer close(done)
				r.Finish()
			}()
			<-done
		})
		if runtime.GOOS == "linux" && !strings.Contains(failed.failures, want) {
			t.Errorf("%q: got %q, want %q", page, failed.failures, want)
		}
	}
}
