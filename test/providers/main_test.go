// Package providers tests the built binary against real identity providers: Keycloak, and Samba as
// an Active Directory. Each is started once.
package providers

import (
	"os"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestMain(m *testing.M) { os.Exit(peers.Suite(m).Run()) }
