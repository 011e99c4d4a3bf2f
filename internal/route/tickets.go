package route

import (
	"crypto/sha256"
	"crypto/tls"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"

	"github.com/amqp-gw/amqp-gw/internal/config/setting"
	"github.com/amqp-gw/amqp-gw/internal/textfile"
)

const (
	maxTicketFile = 64 << 10
	// A ticket that no key opens costs a try of each.
	maxTicketKeys = 16
	minTicketKey  = 32
)

// ticketKeys returns what holds the session ticket keys. Without a file, crypto/tls makes and rotates its own, which outlast a reload.
func (b *builder) ticketKeys(previous *Table) *tls.Config {
	holder, path := new(tls.Config), string(b.table.Settings.TicketKeysFile)
	if path == "" {
		if previous.Settings != nil && previous.Settings.TicketKeysFile == "" {
			return previous.tickets
		}
		return holder
	}
	text, err := textfile.Read(path, maxTicketFile)
	if !b.Check(setting.TLSTicketKeysFile, err) {
		return holder
	}
	if keys, err := parseTicketKeys(text); err != nil {
		b.Check(setting.TLSTicketKeysFile, textfile.Blame(path, err))
	} else {
		holder.SetSessionTicketKeys(keys)
	}
	return holder
}

// parseTicketKeys reads one key a line. No error repeats a line, which is a secret.
func parseTicketKeys(text string) (keys [][32]byte, err error) {
	const hint = "make each with: openssl rand -base64 32"
	for i, line := range strings.Split(text, "\n") {
		if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
			continue
		}
		key, err := hex.DecodeString(line)
		if err != nil {
			key, err = base64.StdEncoding.DecodeString(line)
		}
		if err != nil || len(key) < minTicketKey {
			return nil, fmt.Errorf("line %d is not a key of at least %d bytes in base64 or hex; %s", i+1, minTicketKey, hint)
		}
		keys = append(keys, sha256.Sum256(key)) // Longer keys, such as HAProxy's, count in full.
	}
	switch {
	case len(keys) == 0:
		return nil, errors.New("it holds no key; " + hint)
	case len(keys) > maxTicketKeys:
		return nil, fmt.Errorf("it holds %d keys, and the limit is %d; remove the oldest", len(keys), maxTicketKeys)
	}
	return keys, nil
}
