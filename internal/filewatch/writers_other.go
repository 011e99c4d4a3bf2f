//go:build !linux

package filewatch

import "time"

// writers knows of no writer: only Linux tells when one has closed its file.
type writers struct{}

func newWriters() *writers                  { return nil }
func (*writers) close()                     {}
func (*writers) poll([]string)              {}
func (*writers) lastWrite(string) time.Time { return time.Time{} }
