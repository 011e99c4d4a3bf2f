//go:build !unix

package stream

func (s *Stream) pump(deliver func([]byte) error) error { return s.pumpPortably(deliver) }
