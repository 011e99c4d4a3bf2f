package test

import (
	"regexp"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// test/packaging builds and runs the image, but with this machine's Go in place of the one that the Dockerfile names.
func TestDockerfileNamesTheGoOfTheModule(t *testing.T) {
	t.Parallel()
	match := regexp.MustCompile(`(?m)^FROM golang:(\S+) AS build$`).FindStringSubmatch(readExample(t, peers.Root(t), "Dockerfile"))
	if match == nil || !strings.Contains(readExample(t, peers.Root(t), "go.mod"), "\ngo "+match[1]) {
		t.Errorf("the Dockerfile builds with %q, and go.mod names another Go", match)
	}
}
