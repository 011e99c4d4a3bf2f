// Package reader follows a page of the manual as a reader would, in an empty folder.
//
// It types the commands of each sh and console block into bash, and compares the output that
// a console block shows; see Matches. It writes a block to a file if the sentence before it says
// "save ... as `FILE`:" or "add ... to `FILE`:". The test fails if any block is left over.
//
// "amqp-gw serve" and "amqp-gw sacred serve" keep their terminal, so later blocks run in another
// one, which lacks the first one's variables. A block that starts the same server again returns
// to its terminal, and stops it first.
package reader

import (
	"cmp"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// Options say what the page leaves to the reader. A command is named by any part of its text,
// as it stands on the page.
type Options struct {
	// Replace maps example hosts, ports and accounts to those of the test's peers. The gateway's
	// own ports, 5671 and 9671, are replaced without it.
	Replace map[string]string
	// Env adds variables to every terminal. An empty value takes one of the reader's own away:
	// AMQP_GW_LISTEN and AMQP_GW_ADMIN, which move the gateway's default ports.
	Env map[string]string
	// Programs maps names on the PATH to files.
	Programs map[string]string
	// Input is the line that is typed when a command asks. The longest name that fits counts.
	Input map[string]string
	// Fails names commands that must exit with an error. All others must succeed.
	Fails []string
	// Retry names commands that are repeated until they do as the page says, as after a change
	// that the gateway takes a moment to notice.
	Retry []string
	// Exempt gives the reason why a command, or a block without commands, cannot be tried here.
	Exempt map[string]string
}

// Reader is somebody who works through the manual.
type Reader struct {
	Dir     string // the folder in which terminals open
	Address string // the gateway's host:port, in place of port 5671
	Admin   string // in place of 127.0.0.1:9671

	t         testing.TB
	page      string
	options   Options
	blocks    []*block
	replacer  *strings.Replacer
	env       []string
	terminals []*terminal
}

// Open reads a page, whose path starts at the repository's top, and runs nothing yet.
func Open(t testing.TB, page string, options Options) *Reader {
	t.Helper()
	return open(t, page, read(t, page), options)
}

// Turn goes on to another page, with the same folder, terminals and options.
func (r *Reader) Turn(page string) {
	r.t.Helper()
	r.turn(page, read(r.t, page))
}

func read(t testing.TB, page string) string {
	t.Helper()
	content, err := os.ReadFile(filepath.Join(peers.Root(t), page))
	if err != nil {
		t.Fatal(err)
	}
	return string(content)
}

func open(t testing.TB, page, content string, options Options) *Reader {
	t.Helper()
	if runtime.GOOS != "linux" {
		t.Skip("the pages are followed on Linux only")
	}
	peers.Need(t, "bash")
	r := &Reader{
		Dir: t.TempDir(), Address: peers.FreeAddress(t), Admin: peers.FreeAddress(t),
		t: t, options: options,
	}
	r.replacer, r.env = r.newReplacer(), r.environment()
	r.turn(page, content)
	for part := range options.Exempt {
		r.find(part) // an exemption must not outlive its command
	}
	return r
}

func (r *Reader) turn(page, content string) {
	blocks := parse(content)
	r.page, r.blocks = page, blocks
	r.t.Cleanup(func() {
		for _, b := range blocks {
			if !b.done && !r.t.Failed() && !r.t.Skipped() && !r.exempt(b) {
				r.t.Errorf("%s:%d: the test neither tried this block nor says why not:\n%s", page, b.line, b.text)
			}
		}
	})
}

func (r *Reader) newReplacer() *strings.Replacer {
	_, port, _ := strings.Cut(r.Address, ":")
	_, adminPort, _ := strings.Cut(r.Admin, ":")
	all := map[string]string{"://:5671": "://" + r.Address, "5671": port, "9671": adminPort}
	maps.Copy(all, r.options.Replace)
	var pairs []string
	for _, old := range longestFirst(all) {
		pairs = append(pairs, old, all[old])
	}
	return strings.NewReplacer(pairs...)
}

func longestFirst(m map[string]string) []string {
	return slices.SortedFunc(maps.Keys(m), func(a, b string) int { return cmp.Or(len(b)-len(a), cmp.Compare(a, b)) })
}

func (r *Reader) environment() (env []string) {
	bin, home := r.t.TempDir(), r.t.TempDir()
	programs := map[string]string{"amqp-gw": peers.Binary(r.t)}
	maps.Copy(programs, r.options.Programs)
	for name, path := range programs {
		r.must(os.Symlink(path, filepath.Join(bin, name)))
	}
	all := map[string]string{
		"PATH": bin + ":" + os.Getenv("PATH"), "HOME": home, "TMPDIR": home, "LANG": "C.UTF-8", "GORACE": "atexit_sleep_ms=0",
		"AMQP_GW_LISTEN": "amqps://" + r.Address, "AMQP_GW_ADMIN": r.Admin,
	}
	maps.Copy(all, r.options.Env)
	for name, value := range all {
		if value != "" {
			env = append(env, name+"="+value)
		}
	}
	return env
}

// Finish follows the rest of the page.
func (r *Reader) Finish() {
	r.t.Helper()
	r.follow(r.blocks)
}

// Through follows the page up to and including the next block that holds part.
func (r *Reader) Through(part string) {
	r.t.Helper()
	r.follow(r.blocks[:r.find(part)+1])
}

// Section follows only the blocks directly under a heading.
func (r *Reader) Section(heading string) {
	r.t.Helper()
	blocks := slices.DeleteFunc(slices.Clone(r.blocks), func(b *block) bool { return b.heading != heading })
	if len(blocks) == 0 {
		r.t.Fatalf("%s has no block under the heading %q", r.page, heading)
	}
	r.follow(blocks)
}

// Take returns the next block that holds part, with its replacements, for the test to try by
// its own means. The reader then passes over it.
func (r *Reader) Take(part string) string {
	r.t.Helper()
	b := r.blocks[r.find(part)]
	b.done = true
	return r.replace(b.text)
}

// Borrow follows the first block that holds part on another page, to which this one sends the reader.
func (r *Reader) Borrow(page, part string) {
	r.t.Helper()
	content, err := os.ReadFile(filepath.Join(peers.Root(r.t), page))
	r.must(err)
	other := *r
	other.page, other.blocks = page, parse(string(content))
	other.follow([]*block{other.blocks[other.find(part)]})
	r.terminals = other.terminals
}

// Type runs a command that is not on the page, as if it were, and returns its output.
func (r *Reader) Type(text string) string {
	r.t.Helper()
	return r.enter(r.terminalFor(text), r.page, command{text: text})
}

// Fail is Type for a command that must exit with an error.
func (r *Reader) Fail(text string) string {
	r.t.Helper()
	output, code := r.terminalFor(text).run(r.t, r.replace(text), lookUp(r.options.Input, text)+"\n")
	if code == 0 {
		r.t.Fatalf("%s succeeded, and printed:\n%s", text, output)
	}
	return output
}

// Gateway returns the running "amqp-gw serve", whose log is JSON.
func (r *Reader) Gateway() *peers.Process {
	r.t.Helper()
	i := slices.IndexFunc(r.terminals, func(w *terminal) bool { return w.serves == "amqp-gw serve" })
	if i < 0 {
		r.t.Fatalf("%s has started no gateway", r.page)
	}
	return r.terminals[i].server
}

// Dial returns the way to the gateway as a user, who trusts a file of the reader's folder.
func (r *Reader) Dial(caFile, user, password string) peers.Dial {
	return peers.Dial{URL: r.replace("amqps://localhost"), CAFile: filepath.Join(r.Dir, caFile), User: user, Password: password}
}

func (r *Reader) find(part string) int {
	r.t.Helper()
	i := slices.IndexFunc(r.blocks, func(b *block) bool { return !b.done && strings.Contains(b.text, part) })
	if i < 0 {
		r.t.Fatalf("%s has no further block with %q", r.page, part)
	}
	return i
}

// exempt reports whether nothing of the block is to be tried.
func (r *Reader) exempt(b *block) bool {
	if commands := b.commands(); len(commands) > 0 {
		return !slices.ContainsFunc(commands, func(c command) bool { return lookUp(r.options.Exempt, c.text) == "" })
	}
	return lookUp(r.options.Exempt, b.text) != ""
}

// follow leaves a block that is neither commands nor a file for Take.
func (r *Reader) follow(blocks []*block) {
	r.t.Helper()
	for _, b := range blocks {
		if b.done {
			continue
		}
		if b.file != "" {
			r.save(b)
		} else if commands := b.commands(); len(commands) > 0 {
			b.done = true
			w := r.terminalFor(b.text)
			for _, c := range commands {
				if w.server != nil {
					w = r.terminalFor(c.text)
				}
				if lookUp(r.options.Exempt, c.text) == "" {
					r.enter(w, r.page+":"+strconv.Itoa(b.line), c)
				}
			}
		}
	}
}

func (r *Reader) save(b *block) {
	r.t.Helper()
	if b.done = true; r.exempt(b) {
		return
	}
	if !filepath.IsLocal(b.file) {
		r.t.Fatalf("%s:%d: %s is outside the reader's folder", r.page, b.line, b.file)
	}
	path, text := filepath.Join(r.Dir, b.file), r.replace(b.text)
	if b.appends {
		earlier, err := os.ReadFile(path)
		r.must(err)
		text = string(earlier) + text
	}
	r.must(os.WriteFile(path+".new", []byte(text), 0o600))
	r.must(os.Rename(path+".new", path))
}

// terminalFor returns the terminal of the server that text starts again, or else the first free one.
func (r *Reader) terminalFor(text string) *terminal {
	for _, serves := range []string{serverIn(text), ""} {
		if i := slices.IndexFunc(r.terminals, func(w *terminal) bool { return w.serves == serves }); i >= 0 {
			r.terminals[i].interrupt()
			return r.terminals[i]
		}
	}
	w := &terminal{dir: r.Dir, env: r.env, stateFile: peers.WriteFile(r.t, "state", "")}
	r.terminals = append(r.terminals, w)
	return w
}

func (r *Reader) enter(w *terminal, where string, c command) (output string) {
	r.t.Helper()
	text, shown := r.replace(c.text), r.replace(c.shown)
	named := func(part string) bool { return strings.Contains(c.text, part) }
	fails := slices.ContainsFunc(r.options.Fails, named)
	if serverIn(text) != "" && !fails {
		if shown != "" {
			r.t.Fatalf("%s: the output of a running server cannot be compared", where)
		}
		w.serve(r.t, text)
		return ""
	}
	peers.Wait(r.t, where+" to do as it says: "+text, func() bool {
		r.t.Helper()
		var code int
		output, code = w.run(r.t, text, lookUp(r.options.Input, c.text)+"\n")
		good := (code != 0) == fails && (shown == "" || Matches(shown, output))
		if !good && !slices.ContainsFunc(r.options.Retry, named) {
			r.t.Fatalf("%s: %s\nexited with %d and printed:\n%s\nThe page shows:\n%s", where, text, code, output, shown)
		}
		return good
	})
	return output
}

var defaultPort = regexp.MustCompile(`(amqps://(?:[\w.-]+@)?localhost)([^:\w.]|$)`)

func (r *Reader) replace(text string) string {
	return r.replacer.Replace(defaultPort.ReplaceAllString(text, "${1}:5671${2}"))
}

// lookUp returns the value of the longest key that is a part of text.
func lookUp(values map[string]string, text string) string {
	for _, part := range longestFirst(values) {
		if strings.Contains(text, part) {
			return values[part]
		}
	}
	return ""
}

func (r *Reader) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}
