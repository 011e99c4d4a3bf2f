//go:build unix

package compat

import (
	"encoding/json"
	"io"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func logFact(msg, field string) string { return "log " + strconv.Quote(msg) + " has " + field }

func (f facts) addLogLine(msg string, fields []string) {
	for _, field := range fields {
		f.add(logFact(msg, field))
	}
}

// addLog adds each line's fields under its msg. It leaves out lines that were not asked for,
// since a busy machine may cause those on one day and not on another.
func (f facts) addLog(log string, msgs ...string) {
	for line := range strings.Lines(log) {
		var fields map[string]json.RawMessage
		var msg string
		if json.Unmarshal([]byte(line), &fields) == nil && json.Unmarshal(fields["msg"], &msg) == nil && slices.Contains(msgs, msg) {
			f.addLogLine(msg, slices.Collect(maps.Keys(fields)))
		}
	}
}

// logWatcher waits for the lines that an observer provokes, and remembers which they are.
type logWatcher struct {
	t       *testing.T
	process *peers.Process
	msgs    []string
}

func (w *logWatcher) wait(msg string, namesAndValues ...string) peers.LogEntry {
	w.t.Helper()
	w.msgs = append(w.msgs, msg)
	return w.process.WaitLog(w.t, msg, namesAndValues...)
}

// stop ends the process, and adds the lines that were waited for and those of its start and end.
func (w *logWatcher) stop(f facts, startAndEnd ...string) {
	w.process.Stop()
	f.addLog(w.process.Output(), append(w.msgs, startAndEnd...)...)
}

var (
	metricType  = regexp.MustCompile(`(?m)^# TYPE (amqp_gw_\w+|go_goroutines) (\w+)$`)
	metricLine  = regexp.MustCompile(`(?m)^(amqp_gw_\w+)\{(.*)\} `)
	metricLabel = regexp.MustCompile(`(\w+)="((?:[^"\\]|\\.)*)"`)
	// fixedLabels hold the product's own words, which alerts match on.
	fixedLabels = []string{"direction", "kind", "operation", "outcome", "result", "use"}
)

// addMetrics adds the product's metrics. One of the Go runtime's stands for the rest, which change with Go.
func (f facts) addMetrics(page string) {
	for _, match := range metricType.FindAllStringSubmatch(page, -1) {
		f.add("metric", match[1], "is a", match[2])
	}
	for _, series := range metricLine.FindAllStringSubmatch(page, -1) {
		for _, label := range metricLabel.FindAllStringSubmatch(series[2], -1) {
			f.add("metric", series[1], "has", label[1])
			if slices.Contains(fixedLabels, label[1]) {
				f.add("metric", series[1], "has", label[0])
			}
		}
	}
}

// request returns the status and media type of the answer, and its body.
func request(t *testing.T, admin, method, path string) (status int, mediaType, body string) {
	t.Helper()
	r, err := http.NewRequestWithContext(t.Context(), method, "http://"+admin+path, nil)
	must(t, err)
	response, err := (&http.Client{Timeout: peers.Patience}).Do(r)
	must(t, err)
	defer response.Body.Close()
	content, err := io.ReadAll(response.Body)
	must(t, err)
	mediaType, _, _ = strings.Cut(response.Header.Get("Content-Type"), ";")
	return response.StatusCode, mediaType, string(content)
}

// addAdminPort adds the metrics, and those of the routes that the port serves. A route's {id} is a connection's.
func (f facts) addAdminPort(t *testing.T, admin string, routes []string, id string) {
	t.Helper()
	if status, _, _ := request(t, admin, http.MethodGet, "/no-such-route"); status != http.StatusNotFound {
		t.Fatalf("a made-up route answers %d, so an answer proves no route", status)
	}
	// A SACRED server is not ready while its store is slow, as it may be on a busy machine.
	peers.Wait(t, "/readyz", func() bool {
		status, _, _ := request(t, admin, http.MethodGet, "/readyz")
		return status != http.StatusServiceUnavailable
	})
	for _, route := range routes {
		method, path, _ := strings.Cut(strings.NewReplacer("{$}", "", "{id}", id).Replace(route), " ")
		if status, mediaType, _ := request(t, admin, method, path); status < http.StatusBadRequest {
			f.add(strings.TrimSpace(route + " answers " + strconv.Itoa(status) + " " + mediaType))
		}
	}
	_, _, page := request(t, admin, http.MethodGet, "/metrics")
	f.addMetrics(page)
}

// addKeys adds the paths in a JSON answer, without their values.
func (f facts) addKeys(name, body string) {
	values := facts{}
	values.addJSON(name, json.RawMessage(body))
	for fact := range values {
		if path, _, isValue := strings.Cut(fact, " = "); isValue {
			f.add(path)
		}
	}
}
