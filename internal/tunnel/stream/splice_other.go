//go:build !linux

package stream

import "errors"

// CanSplice reports whether Splice works between two streams. Only Linux has splice.
func CanSplice(_, _ *Stream) bool { return false }

// Splice returns errors.ErrUnsupported.
func (*Stream) Splice(*Stream, func(int)) error { return errors.ErrUnsupported }
