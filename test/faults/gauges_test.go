//go:build linux

package faults

import (
	"io"
	"math"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// gcPercent is the servers' GOGC. It is low enough that their heap's goal follows what is live.
const gcPercent = 50

var adminClient = &http.Client{Timeout: peers.Patience, Transport: &http.Transport{DisableKeepAlives: true, DisableCompression: true}}

func (s *server) get(t *testing.T, path, token string) (status int, body string) {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+s.admin+path, nil)
	must(t, err)
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	response, err := adminClient.Do(request)
	must(t, err)
	defer response.Body.Close()
	content, err := io.ReadAll(response.Body)
	must(t, err)
	return response.StatusCode, string(content)
}

// scrape returns a function that gives a series' value at this moment.
func (s *server) scrape(t *testing.T) func(series string) int {
	t.Helper()
	_, text := s.get(t, "/metrics", "")
	return func(series string) int {
		_, rest, _ := strings.Cut(text, "\n"+series+" ")
		number, _, _ := strings.Cut(rest, "\n")
		value, err := strconv.ParseFloat(number, 64)
		if err != nil {
			t.Fatalf("no metric %s", series)
		}
		return int(value)
	}
}

func (s *server) waitMetric(t *testing.T, series string, want int) {
	t.Helper()
	s.WaitUntil(t, series+" to be "+strconv.Itoa(want), func() bool { return s.scrape(t)(series) == want })
}

// footprint is what a process holds.
type footprint struct{ goroutines, files, heap int }

// footprint returns the least that it sees during four collections. Nothing can force one from
// outside, but scrapes make garbage. The live heap is worked out from the goal that a collection sets.
func (s *server) footprint(t *testing.T) footprint {
	t.Helper()
	const collections = "go_gc_duration_seconds_count"
	least, first := footprint{math.MaxInt, math.MaxInt, math.MaxInt}, s.scrape(t)(collections)
	for range 5000 {
		metric := s.scrape(t)
		least.goroutines = min(least.goroutines, metric("go_goroutines"))
		least.files = min(least.files, metric("process_open_fds"))
		if metric(collections) > first {
			least.heap = min(least.heap, metric("go_memstats_next_gc_bytes")*100/(100+gcPercent))
		}
		if metric(collections) >= first+4 {
			return least
		}
	}
	t.Fatalf("scrapes brought on no four collections, at %+v", least)
	return least
}

// Two readings of an unchanged process may differ by this much. The goroutines are the scrape's own.
const (
	heapNoise      = 512 << 10
	goroutineNoise = 2
)

func (f footprint) within(before footprint, heapSlack int) bool {
	return f.goroutines <= before.goroutines+goroutineNoise && f.files <= before.files && f.heap <= before.heap+heapSlack
}

func (s *server) waitFootprint(t *testing.T, before footprint, heapSlack int) {
	t.Helper()
	var now footprint
	defer func() { t.Logf("before: %+v, after: %+v", before, now) }()
	s.WaitUntil(t, "all to be given back", func() bool {
		now = s.footprint(t)
		return now.within(before, heapSlack)
	})
}
