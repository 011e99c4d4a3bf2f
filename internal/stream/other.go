//go:build !linux

package stream

import (
	"errors"
	"io"
)

func freePages([]byte) {}

func (s *Stream) socketWriter() io.Writer { return s.socket }

func (s *Stream) pump(deliver func([]byte)) error { return s.pumpPortably(deliver) }

// CanSplice reports whether Splice works between two streams. Only Linux has splice.
func CanSplice(_, _ *Stream) bool { return false }

// Splice returns errors.ErrUnsupported.
func (*Stream) Splice(*Stream, Meter) error { return errors.ErrUnsupported }

// Park calls resume at once. Only on Linux does Pump return ErrQuiet.
func (*Stream) Park(resume func()) { go resume() }

func (*Stream) unpark() {}

func socketStatus(uintptr) Status { return Status{} }
