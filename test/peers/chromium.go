package peers

import (
	"encoding/json"
	"io"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"
)

// Browser is one page in headless Chromium. Its methods wait for their element, and fail the test.
type Browser struct {
	t        testing.TB
	process  *Process
	input    io.Writer
	output   syncBuffer
	consumed int
}

// StartBrowser starts Chromium. An error in a page's script, or a violation of its policy, fails the test.
func StartBrowser(t testing.TB) *Browser {
	t.Helper()
	if _, err := os.Stat(driverFile(t, "node_modules/playwright-core")); err != nil {
		Missing(t, "playwright-core (npm ci in test/peers/drivers)")
	}
	// The driver gives up first, since it can tell what the page says.
	patience := strconv.FormatInt(Patience.Milliseconds()*3/4, 10)
	cmd := exec.Command(Need(t, "node"), driverFile(t, "chromium.js"), Need(t, "chromium"), patience)
	input, err := cmd.StdinPipe()
	if err != nil {
		t.Fatal(err)
	}
	b := &Browser{t: t, input: input}
	cmd.Stdout = &b.output
	b.process = Start(t, cmd)
	t.Cleanup(func() {
		if faults := b.do("faults"); faults != "" {
			t.Errorf("the browser's console says:\n%s", faults)
		}
		input.Close()
		b.process.WaitExit(t)
	})
	return b
}

func (b *Browser) do(command ...string) string {
	b.t.Helper()
	if err := json.NewEncoder(b.input).Encode(command); err != nil {
		b.t.Fatal(err)
	}
	var line string
	b.process.WaitUntil(b.t, "the browser to "+command[0], func() (whole bool) {
		line, _, whole = strings.Cut(b.output.String()[b.consumed:], "\n")
		return whole
	})
	b.consumed += len(line) + 1
	var answer struct{ Result, Error string }
	if err := json.Unmarshal([]byte(line), &answer); err != nil || answer.Error != "" {
		b.t.Fatalf("%q: %s (%v)", command, answer.Error, err)
	}
	return answer.Result
}

// Open loads a page and returns its HTTP status.
func (b *Browser) Open(url string) string { b.t.Helper(); return b.do("open", url) }

// Click clicks an element.
func (b *Browser) Click(selector string) { b.t.Helper(); b.do("click", selector) }

// Fill replaces a field's text, and leaves the focus there.
func (b *Browser) Fill(selector, text string) { b.t.Helper(); b.do("fill", selector, text) }

// Press presses a key, such as Tab or Enter.
func (b *Browser) Press(key string) { b.t.Helper(); b.do("press", key) }

// See waits until a visible element holds the text.
func (b *Browser) See(selector, text string) { b.t.Helper(); b.do("see", selector, text) }

// Focus gives an element the keyboard's focus.
func (b *Browser) Focus(selector string) { b.t.Helper(); b.do("focus", selector) }

// Until waits until the text of a JavaScript expression is the one wanted.
func (b *Browser) Until(expression, want string) { b.t.Helper(); b.do("until", expression, want) }

// Resize sets the window's width in pixels.
func (b *Browser) Resize(width int) { b.t.Helper(); b.do("resize", strconv.Itoa(width)) }

// Requests returns the URL of every request so far.
func (b *Browser) Requests() []string { b.t.Helper(); return strings.Fields(b.do("requests")) }

// Expect evaluates JavaScript in the page, and compares the result's text.
func (b *Browser) Expect(expression, want string) {
	b.t.Helper()
	if got := b.do("evaluate", expression); got != want {
		b.t.Errorf("%s is %q, want %q", expression, got, want)
	}
}
