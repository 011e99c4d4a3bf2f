package kubernetes

import (
	"os"
	"os/exec"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// leastValues are what every install needs.
const leastValues = `
image: {repository: amqp-gw, tag: local}
tls: {existingSecret: amqp-gw-tls}
settings: {upstream: "amqp://rabbitmq:5672"}
`

// helm has an empty home and environment, so it knows of no cluster.
func helm(t testing.TB, args ...string) *exec.Cmd {
	cmd := exec.Command(os.Getenv("TEST_HELM"), args...)
	cmd.Env = []string{"HOME=" + t.TempDir()}
	return cmd
}

// valueFlags takes texts of values, of which the later override the earlier.
func valueFlags(t testing.TB, values []string) []string {
	flags := []string{"--namespace", namespace}
	for _, text := range values {
		// Helm reads this flag as CSV, and the folder is named after the test, commas included.
		flags = append(flags, "--values", `"`+peers.WriteFile(t, "values.yaml", text)+`"`)
	}
	return flags
}

func template(t testing.TB, release string, values ...string) *exec.Cmd {
	return helm(t, append([]string{"template", release, chart}, valueFlags(t, values)...)...)
}

// render returns the objects of a release called amqp-gw.
func render(t testing.TB, values ...string) *objects {
	t.Helper()
	return mustDecode(t, mustOutput(t, template(t, "amqp-gw", values...)))
}
