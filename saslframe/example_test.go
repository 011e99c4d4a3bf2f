package saslframe_test

import (
	"bytes"
	"fmt"
	"log"

	"github.com/amqp-gw/amqp-gw/saslframe"
)

func Example() {
	var wire bytes.Buffer
	if err := saslframe.Write(&wire, saslframe.Init{Mechanism: "EXTERNAL", InitialResponse: []byte{}}); err != nil {
		log.Fatal(err)
	}

	frame, err := saslframe.Read(&wire, 512)
	if err != nil {
		log.Fatal(err)
	}
	if init, ok := frame.(saslframe.Init); ok {
		fmt.Println(init, init.Mechanism, "has a response:", init.InitialResponse != nil)
	}
	// Output: sasl-init EXTERNAL has a response: true
}
