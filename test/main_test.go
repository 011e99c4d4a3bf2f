// Package test holds black-box tests of the built binary.
package test

import (
	"os"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestMain(m *testing.M) { os.Exit(peers.Suite(m).Run()) }

func TestScripts(t *testing.T) { testscript.Run(t, peers.Scripts(t, "testdata/script")) }
