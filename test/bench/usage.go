package main

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"
)

// family returns the folders in /proc of the processes and their children, such as nginx's workers.
func family(t testing.TB, pids []int) (folders []string) {
	for _, pid := range pids {
		folders = append(folders, fmt.Sprint("/proc/", pid))
		for child := range strings.FieldsSeq(read(t, fmt.Sprintf("/proc/%[1]d/task/%[1]d/children", pid))) {
			folders = append(folders, "/proc/"+child)
		}
	}
	return folders
}

// cpuTime is how long all their threads have run, in user space and in the kernel.
func cpuTime(t testing.TB, pids []int) (total time.Duration) {
	for _, folder := range family(t, pids) {
		threads, err := filepath.Glob(folder + "/task/*/schedstat")
		check(t, err)
		for _, thread := range threads {
			total += time.Duration(number(t, read(t, thread), `^(\d+)`))
		}
	}
	return total
}

func residentKiB(t testing.TB, pids []int) (total float64) {
	for _, folder := range family(t, pids) {
		total += number(t, read(t, folder+"/smaps_rollup"), `Rss:\s+(\d+) kB`)
	}
	return total
}

// metric returns one series from an admin port.
func metric(t testing.TB, admin, name string) float64 {
	request, err := http.NewRequest(http.MethodGet, "http://"+admin+"/metrics", nil)
	check(t, err)
	request.Close = true
	response, err := http.DefaultClient.Do(request)
	check(t, err)
	defer response.Body.Close()
	page, err := io.ReadAll(response.Body)
	check(t, err)
	return number(t, string(page), `(?m)^`+regexp.QuoteMeta(name)+` (\S+)$`)
}

func read(t testing.TB, path string) string {
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatalf("%v; the benchmark needs Linux's /proc", err)
	}
	return string(text)
}

// find returns what the pattern's group matches in text, or "".
func find(text, pattern string) string {
	if match := regexp.MustCompile(pattern).FindStringSubmatch(text); match != nil {
		return match[1]
	}
	return ""
}

func number(t testing.TB, text, pattern string) float64 {
	n, err := strconv.ParseFloat(find(text, pattern), 64)
	if err != nil {
		t.Fatalf("found no number by %s in %.200q", pattern, text)
	}
	return n
}

func loadAverage(t testing.TB) string { return find(read(t, "/proc/loadavg"), `^(\S+)`) }

func describeMachine(t testing.TB) string {
	parts := []string{
		fmt.Sprintf("%d cores (%s)", runtime.NumCPU(), find(read(t, "/proc/cpuinfo"), `model name\s*: (.*)`)),
		"Linux " + find(read(t, "/proc/sys/kernel/osrelease"), `^([\d.]+)`),
		runtime.Version(),
	}
	return strings.Join(parts, ", ")
}
