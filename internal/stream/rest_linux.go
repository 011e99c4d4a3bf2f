package stream

import (
	"os"
	"reflect"

	"golang.org/x/sys/unix"
)

// rest frees most of what a quiet TLS stream holds: the buffer in which crypto/tls reads
// records, and which it never lets go of. A read that finds nothing is handed that buffer.
func (s *Stream) rest(deliver func([]byte)) error {
	r := s.records
	if !r.large || r.header > 0 {
		return nil
	}
	r.resting = true
	defer func() { r.large, r.resting = false, false }()
	return s.open(nil, deliver)
}

// returnPages gives the pages that lie wholly within p back to the system. They then read as zeros.
func returnPages(p []byte) {
	page := uintptr(os.Getpagesize())
	p = p[min(-reflect.ValueOf(p).Pointer()%page, uintptr(len(p))):]
	if whole := uintptr(len(p)) / page * page; whole > 0 {
		_ = unix.Madvise(p[:whole], unix.MADV_DONTNEED) // locked memory stays
	}
}
