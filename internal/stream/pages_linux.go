package stream

import (
	"os"
	"reflect"

	"golang.org/x/sys/unix"
)

// freeRecordBuffer frees most of what a quiet TLS stream holds. crypto/tls reads records into a
// buffer that grows to the largest one, about 16 KiB, and has no way to release it.
//
// So this makes crypto/tls read once more, between two records. The read finds nothing, and
// records.Read gives the pages of the slice that it was passed back to the kernel. That is safe
// because io.Reader lets a reader use all of the slice as scratch space, and because Go's heap is
// private anonymous memory, which reads as zeros afterwards. It saves memory only as long as
// crypto/tls passes the whole free part of its buffer, which a test checks.
func (s *Stream) freeRecordBuffer(deliver func([]byte)) error {
	r := s.records
	if !r.large || r.header > 0 {
		return nil
	}
	r.freeing = true
	defer func() { r.large, r.freeing = false, false }()
	return s.decrypt(nil, deliver)
}

// freePages gives the pages that lie wholly within p back to the system. They then read as zeros.
func freePages(p []byte) {
	page := uintptr(os.Getpagesize())
	p = p[min(-reflect.ValueOf(p).Pointer()%page, uintptr(len(p))):]
	if whole := uintptr(len(p)) / page * page; whole > 0 {
		_ = unix.Madvise(p[:whole], unix.MADV_DONTNEED) // It fails for locked memory, which then stays in use.
	}
}
