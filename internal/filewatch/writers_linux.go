package filewatch

import (
	"encoding/binary"
	"maps"
	"time"

	"golang.org/x/sys/unix"
)

// writers learns from inotify which files have been written to and not closed since. It is an aid to
// polling: it sees neither other machines' writes nor a new file's before the next poll, and without inotify nothing.
type writers struct {
	fd      int              // -1 without inotify
	watches map[string]int32 // by path
	written map[int32]time.Time
}

func newWriters() *writers {
	fd, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	if err != nil {
		fd = -1
	}
	return &writers{fd: fd, written: map[int32]time.Time{}}
}

func (w *writers) close() {
	if w.fd >= 0 {
		unix.Close(w.fd)
	}
}

// poll follows each path to the file that it leads to now, and takes in what has happened.
func (w *writers) poll(paths []string) {
	if w.fd < 0 {
		return
	}
	earlier, inUse := w.watches, map[int32]bool{}
	w.watches = map[string]int32{}
	for _, path := range paths {
		if watch, err := unix.InotifyAddWatch(w.fd, path, unix.IN_MODIFY|unix.IN_CLOSE_WRITE); err == nil {
			w.watches[path], inUse[int32(watch)] = int32(watch), true
		}
	}
	for _, watch := range earlier {
		if !inUse[watch] {
			_, _ = unix.InotifyRmWatch(w.fd, uint32(watch)) // The kernel has removed it if the file is gone.
		}
	}
	var events [4096]byte
	for {
		n, err := unix.Read(w.fd, events[:])
		if err != nil || n == 0 {
			break
		}
		w.note(events[:n])
	}
	maps.DeleteFunc(w.written, func(watch int32, _ time.Time) bool { return !inUse[watch] })
}

func (w *writers) note(events []byte) {
	for len(events) > 0 {
		var event unix.InotifyEvent
		size, err := binary.Decode(events, binary.NativeEndian, &event)
		if err != nil {
			return
		}
		switch {
		case event.Mask&unix.IN_Q_OVERFLOW != 0:
			clear(w.written)
		case event.Mask&unix.IN_CLOSE_WRITE != 0:
			delete(w.written, event.Wd)
		case event.Mask&unix.IN_MODIFY != 0:
			w.written[event.Wd] = time.Now()
		}
		events = events[size+int(event.Len):]
	}
}

// lastWrite returns when a file that is still open was written to, or zero.
func (w *writers) lastWrite(path string) time.Time { return w.written[w.watches[path]] }
