// Command pgo writes cmd/amqp-gw/default.pgo, which `go build` hands to the compiler. It is no
// measurement but one hint: to inline the call with which crypto/tls fills its record buffer. The
// call's argument then stays on the stack, and a message passes without any allocation.
//
// A sampled profile has that effect only by chance, since it may also inline the caller, which undoes it.
package main

//go:generate go run . ../../cmd/amqp-gw/default.pgo

import (
	"bytes"
	"log"
	"os"

	"github.com/google/pprof/profile"
)

// lines is how far into the caller the call may move with a new Go. Each line is named.
const lines = 40

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: pgo FILE")
	}
	content, err := hint()
	if err == nil {
		err = os.WriteFile(os.Args[1], content, 0o644)
	}
	if err != nil {
		log.Fatal(err)
	}
}

func hint() ([]byte, error) {
	callee := &profile.Function{ID: 1, Name: "bytes.(*Buffer).ReadFrom", StartLine: 1}
	caller := &profile.Function{ID: 2, Name: "crypto/tls.(*Conn).readFromUntil", StartLine: 1}
	p := profile.Profile{
		SampleType: []*profile.ValueType{{Type: "samples", Unit: "count"}},
		Function:   []*profile.Function{callee, caller},
	}
	at := func(f *profile.Function, line int64) *profile.Location {
		l := &profile.Location{ID: uint64(len(p.Location) + 1), Line: []profile.Line{{Function: f, Line: f.StartLine + line}}}
		p.Location = append(p.Location, l)
		return l
	}
	inCallee := at(callee, 1)
	for line := range int64(lines) {
		p.Sample = append(p.Sample, &profile.Sample{Location: []*profile.Location{inCallee, at(caller, line+1)}, Value: []int64{1}})
	}
	var content bytes.Buffer
	err := p.WriteUncompressed(&content)
	return content.Bytes(), err
}
