package peers

import (
	"bufio"
	"fmt"
	"net"
	"strconv"
	"testing"
	"time"
)

var javaClients = newJavaProgram("java-clients")

// clientJVM returns the address of java/java-clients/Clients.java, which serves all tests of the
// binary. Each socket to it drives one AMQP connection, which is closed along with the socket.
var clientJVM = Once(func(t testing.TB) string {
	port, cmd := FreePort(t), javaClients.command(t, "Clients")
	cmd.Args = append(cmd.Args, strconv.Itoa(port))
	process := Start(t, cmd)
	t.Cleanup(process.Kill) // It has nothing to save.
	process.WaitLine(t, "listening")
	return loopback(port)
})

func startInJVM(library string) func(testing.TB) driver {
	return func(t testing.TB) driver {
		t.Helper()
		socket, err := net.Dial("tcp", clientJVM(t))
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { socket.Close() })
		if _, err := fmt.Fprintln(socket, library); err != nil {
			t.Fatal(err)
		}
		answers := bufio.NewReader(socket)
		return plainOnly(jsonDriver(t, func(op, question string) (answer string) {
			t.Helper()
			err := socket.SetDeadline(time.Now().Add(Patience))
			if err == nil {
				_, err = fmt.Fprintln(socket, question)
			}
			if err == nil {
				answer, err = answers.ReadString('\n')
			}
			if err != nil {
				t.Fatalf("waiting for %s to %s: %v", library, op, err)
			}
			return answer
		}))
	}
}
