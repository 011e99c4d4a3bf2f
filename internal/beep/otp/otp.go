// Package otp is the one-time password system of RFC 2289 with the extended responses of RFC 2243,
// and the SASL mechanism OTP (RFC 2444) over it, client and server.
//
// It has MD5 and SHA-1, and the responses hex, word, init-hex and init-word, or a bare password.
// The six-word dictionary is Appendix D of RFC 2289. MD4 and alternate dictionaries are not
// supported. SHA-1 is folded little-endian, as RFC 2289 says and tcllib does; the SHA-1 example
// in RFC 2444 is not.
//
//   - A password works once, because the store advances by compare-and-swap before the login succeeds.
//   - A sequence starts at 2 to 9999, and its last password is number 1. After that the reply is 534.
//     A challenge for number 0 is not answered.
//   - An init- response needs a new seed, and only the current one is remembered. If its new
//     sequence is invalid, the reply is 553 and the password is used up.
//   - An unknown user gets a made-up challenge, the same each time, and then 535.
//   - RFC 2289 describes a race in which an eavesdropper guesses the end of a password. So once a
//     wrong answer has come while another challenge for that user was open, the right password is
//     used up and gets 454, and the next one works. That leaves an eavesdropper one guess, and
//     nobody can lock a user out by just holding a challenge open. Servers that share a store do
//     not see each other's open challenges.
package otp

import (
	"crypto/md5"
	"crypto/rand"
	"crypto/sha1"
	"encoding/binary"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode/utf8"
)

// Name is the SASL mechanism's registered name.
const Name = "OTP"

const (
	// defaultSequence is where [NewParams] starts a sequence.
	defaultSequence = 499
	// MaxSequence is the largest sequence number (RFC 2243, 4.1).
	MaxSequence = 9999

	minPassphrase = 10 // characters (RFC 2289, 6.0)
	maxSeed       = 16
)

// An Algorithm is a hash function, named as in a challenge.
type Algorithm string

// The algorithms.
const (
	MD5  Algorithm = "md5"
	SHA1 Algorithm = "sha1"
)

// hash folds a digest to 64 bits (RFC 2289, Appendix A).
func (a Algorithm) hash(data []byte) (p Password) {
	if a == MD5 {
		sum := md5.Sum(data)
		for i := range p {
			p[i] = sum[i] ^ sum[i+8]
		}
		return p
	}
	sum := sha1.Sum(data)
	word := func(i int) uint32 { return binary.BigEndian.Uint32(sum[4*i:]) }
	binary.LittleEndian.PutUint32(p[:], word(0)^word(2)^word(4))
	binary.LittleEndian.PutUint32(p[4:], word(1)^word(3))
	return p
}

// Params name one password of a sequence.
type Params struct {
	Algorithm Algorithm
	Sequence  int
	Seed      string
}

// NewParams returns the start of a new sequence: SHA-1, [defaultSequence] and a random seed. The
// challenges for unknown users resemble those of such sequences.
func NewParams() Params {
	var random [8]byte
	rand.Read(random[:])
	return Params{SHA1, defaultSequence, seedFrom(binary.BigEndian.Uint64(random[:]))}
}

// seedFrom makes a seed of two letters and six digits.
func seedFrom(n uint64) string {
	return fmt.Sprintf("%c%c%06d", 'a'+rune(n%26), 'a'+rune(n/26%26), n/(26*26)%1_000_000)
}

// ParseChallenge reads a challenge such as "otp-md5 499 ke1234 ext", with or without the list of extensions.
func ParseChallenge(challenge string) (Params, error) {
	rest, ok := strings.CutPrefix(strings.TrimSpace(challenge), "otp-")
	fields := strings.Fields(rest)
	if len(fields) == 4 && strings.HasPrefix(fields[3]+",", "ext,") {
		fields = fields[:3]
	}
	if !ok || len(fields) != 3 {
		return Params{}, errors.New(`a challenge looks like "otp-md5 499 ke1234"`)
	}
	p, err := parseParams(fields[0], fields[1], fields[2])
	if err == nil && p.Sequence == 0 { // RFC 2243, 4.3
		return Params{}, errors.New("the challenge asks for password 0, which is never given out: begin a new sequence")
	}
	return p, err
}

func parseParams(algorithm, sequence, seed string) (Params, error) {
	n, err := strconv.ParseUint(sequence, 10, 16)
	if err != nil {
		return Params{}, errSequence
	}
	if err := (Params{Algorithm(algorithm), int(n), seed}).check(); err != nil {
		return Params{}, err
	}
	return Params{Algorithm(algorithm), int(n), strings.ToLower(seed)}, nil
}

var errSequence = fmt.Errorf("the sequence number must be 0 to %d", MaxSequence)

func (p Params) check() error {
	notAlphanumeric := func(r rune) bool { return (r < '0' || r > '9') && (r|' ' < 'a' || r|' ' > 'z') }
	switch {
	case p.Algorithm != MD5 && p.Algorithm != SHA1:
		return fmt.Errorf("unsupported algorithm %.20q: use %s or %s", p.Algorithm, MD5, SHA1)
	case p.Sequence < 0 || p.Sequence > MaxSequence:
		return errSequence
	case p.Seed == "" || len(p.Seed) > maxSeed || strings.ContainsFunc(p.Seed, notAlphanumeric):
		return fmt.Errorf("the seed must be 1 to %d letters and digits", maxSeed)
	}
	return nil
}

func (p Params) text() string { return fmt.Sprintf("%s %d %s", p.Algorithm, p.Sequence, p.Seed) }

// Challenge returns the extended challenge that asks for this password.
func (p Params) Challenge() string { return "otp-" + p.text() + " ext" }

// Compute derives the password from a pass phrase of at least 10 characters. Other generators may
// not take one of more than 63.
func (p Params) Compute(passphrase string) (Password, error) {
	if err := p.check(); err != nil {
		return Password{}, err
	}
	if utf8.RuneCountInString(passphrase) < minPassphrase {
		return Password{}, fmt.Errorf("the pass phrase must have at least %d characters", minPassphrase)
	}
	password := p.Algorithm.hash([]byte(strings.ToLower(p.Seed) + passphrase))
	for range p.Sequence {
		password = p.Algorithm.hash(password[:])
	}
	return password, nil
}

// A State is what a server keeps for a user: the password last used, or the first of a new
// sequence. It opens nothing, but a weak pass phrase can be guessed from it.
type State struct {
	Params
	Last Password
}

// NewState begins a sequence, on the user's side: only the State goes to the server.
func NewState(p Params, passphrase string) (State, error) {
	first, err := p.Compute(passphrase)
	p.Seed = strings.ToLower(p.Seed)
	switch state := (State{p, first}); {
	case err != nil:
		return State{}, err
	case strings.EqualFold(p.Seed, passphrase):
		return State{}, errors.New("the seed is public, and must differ from the pass phrase")
	case state.Remaining() == 0:
		return State{}, errShortSequence
	default:
		return state, nil
	}
}

var errShortSequence = errors.New("a new sequence must start at 2 or more")

// Remaining returns how many logins are left. Password 0 is never asked for (RFC 2243, 4.3).
func (s State) Remaining() int { return max(s.Sequence-1, 0) }

// Encode returns the state as text, as in "md5 499 ke1235:3712dcb4aa5316c1". Equal states have equal texts.
func (s State) Encode() string { return s.text() + ":" + Hex.Encode(s.Last) }

// ParseState reads what [State.Encode] writes.
func ParseState(text string) (State, error) { return Hex.parseState(text) }

func (f Format) parseState(text string) (State, error) {
	params, password, _ := strings.Cut(text, ":")
	fields := strings.Fields(params)
	if len(fields) != 3 {
		return State{}, errors.New("expected an algorithm, a sequence number and a seed")
	}
	p, err := parseParams(strings.ToLower(fields[0]), fields[1], fields[2])
	if err != nil {
		return State{}, err
	}
	last, err := f.parse(password)
	return State{p, last}, err
}
