// Package kubernetes tests what is in deploy for Kubernetes, Prometheus and Grafana. It is a module
// of its own, to keep Helm and Kubernetes out of the product's go.mod. The script run starts it.
package kubernetes

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

const (
	repository = "../../"
	chart      = repository + "deploy/helm/amqp-gw"
	examples   = repository + "deploy/helm/examples/"
	alertsFile = repository + "deploy/prometheus/alerts.yaml"
	dashboard  = repository + "deploy/grafana/dashboard.json"
	deployment = repository + "deploy/kubernetes/deployment.yaml"
	namespace  = "messaging"
)

func TestMain(m *testing.M) {
	if os.Getenv("TEST_BINARY") == "" || os.Getenv("TEST_HELM") == "" {
		fmt.Fprintln(os.Stderr, "These tests need TEST_BINARY and TEST_HELM, which test/kubernetes/run sets.")
		os.Exit(2)
	}
	os.Exit(peers.Suite(m).Run())
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t testing.TB, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	must(t, err)
	return string(content)
}

func write(t testing.TB, path, content string) {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	must(t, os.WriteFile(path, []byte(content), 0o644))
}

// output runs a program to its end. If that fails, the error holds all that it printed.
func output(cmd *exec.Cmd) (string, error) {
	var stderr strings.Builder
	cmd.Stderr = &stderr
	stdout, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s%s", filepath.Base(cmd.Path), err, stdout, &stderr)
	}
	return string(stdout), nil
}

func mustOutput(t testing.TB, cmd *exec.Cmd) string {
	t.Helper()
	text, err := output(cmd)
	must(t, err)
	return text
}
