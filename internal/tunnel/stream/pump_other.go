//go:build !unix

package stream

func (s *Stream) pump(deliver func([]byte)) error { return s.pumpPortably(deliver) }
