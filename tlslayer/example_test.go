package tlslayer_test

import (
	"crypto/tls"
	"fmt"
	"log"
	"net"
	"os"

	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

// A server learns the name of a client from its certificate.
func Example() {
	defer inFolderWithCertificates()()

	trust, err := tlslayer.LoadTrust("ca.pem")
	check(err)
	own, err := tlslayer.LoadKeyPair("server.pem", "server.key", "")
	check(err)
	alice, err := tlslayer.LoadKeyPair("alice.pem", "alice.key", "")
	check(err)

	near, far := net.Pipe()
	defer near.Close()
	go func() {
		client := tls.Client(far, tlslayer.ClientConfig("localhost", trust, &alice))
		_, _ = client.Read(make([]byte, 1)) // until the server hangs up
	}()
	server := tls.Server(near, tlslayer.ServerConfig([]tls.Certificate{own}, trust))
	check(server.Handshake())

	if chains := server.ConnectionState().VerifiedChains; len(chains) > 0 {
		fmt.Println(tlslayer.CommonName.Of(chains[0][0]))
	}
	// Output: alice <nil>
}

func ExampleLoadKeyPair() {
	defer inFolderWithCertificates()()

	_, err := tlslayer.LoadKeyPair("server.key", "server.pem", "")
	fmt.Println(err)
	// Output: server.key: holds a private key, and server.pem a certificate; swap the two
}

func inFolderWithCertificates() (leave func()) {
	home, dir, ca := must(os.Getwd()), must(os.MkdirTemp("", "example")), devca.New("example CA")
	must(ca.WriteRoot(dir, "ca"))
	for name, certificate := range map[string]*devca.Certificate{"server": ca.Server(), "alice": ca.Client("alice")} {
		_, _, err := certificate.Write(dir, name)
		check(err)
	}
	check(os.Chdir(dir))
	return func() {
		check(os.Chdir(home))
		check(os.RemoveAll(dir))
	}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
