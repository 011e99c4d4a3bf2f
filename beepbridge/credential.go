package beepbridge

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"math"
	"runtime"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/amqp-gw/amqp-gw/internal/guard"
	"github.com/amqp-gw/amqp-gw/internal/sacred"
	"github.com/amqp-gw/amqp-gw/internal/textfile"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

// ErrCredential means that the password is right, but the account's broker credential is
// missing, expired or unusable.
var ErrCredential = errors.New("no usable broker credential")

const maxCredentialBytes = 64 << 10

// opening bounds the processors that are spent on keys, whose cost their owners choose: an
// encrypted one can take many seconds. An account has one turn at a time, and there is always another.
var opening = guard.NewQueue[owner](max(2, runtime.GOMAXPROCS(0)/2), 1)

// owner tells an account from its namesakes on other servers.
type owner struct{ server, account string }

func (b *Bridge) owner(account string) owner { return owner{b.servers[0].address, account} }

// Credential is a login for a broker: a name and password for PLAIN, or a certificate for
// EXTERNAL. An account's owner can store any, so it proves nothing until the broker accepts it.
type Credential struct {
	User, Password string
	Certificate    *tls.Certificate
	// Expiry ends the use of a downloaded credential, by its TimeToLive or its certificate's
	// end. It is zero if neither sets one.
	Expiry time.Time
}

// storedPassword is the form in which an account holds a name and password.
type storedPassword struct {
	User     string `json:"user"`
	Password string `json:"password"`
}

// Encode returns the file to store in an account: JSON for a password, PEM for a certificate.
// It refuses what [Bridge.Credential] would.
func (c Credential) Encode() (file []byte, err error) {
	if c.Certificate == nil {
		if err := c.checkPassword(); err != nil {
			return nil, err
		}
		file, err = json.Marshal(storedPassword{c.User, c.Password})
	} else {
		file, err = x509.MarshalPKCS8PrivateKey(c.Certificate.PrivateKey)
		file = pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: file})
		for _, der := range c.Certificate.Certificate {
			file = append(file, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})...)
		}
	}
	if err == nil {
		_, err = parseCredential(context.Background(), owner{}, file, "")
	}
	if err != nil {
		return nil, err
	}
	return file, nil
}

// Credential checks a password as [Bridge.Verify] does, and in the same session downloads the
// broker credential under selector. That is a file as [Credential.Encode] writes it, or a
// certificate and key as PEM or PKCS #12, unencrypted or under the account's password.
//
// The account is also returned with ErrCredential.
func (b *Bridge) Credential(ctx context.Context, user, password, selector string) (account string, credential Credential, err error) {
	account, open, err := b.Download(ctx, user, password, selector)
	if err != nil {
		return "", Credential{}, err
	}
	if credential, err = open(ctx); errors.Is(err, ErrUnavailable) {
		return "", Credential{}, err
	}
	return account, credential, err
}

// Download is [Bridge.Credential] in two steps, for a caller that rations its logins. It returns once the
// server is done. Open may then take as long as the account's owner has chosen, but returns when its context ends.
// Its error wraps ErrCredential or ErrUnavailable.
func (b *Bridge) Download(ctx context.Context, user, password, selector string) (account string, open func(context.Context) (Credential, error), err error) {
	var stored sacred.Credential
	var problem error
	account, err = b.logIn(ctx, user, password, func(ctx context.Context, client *sacred.Client) (bool, error) {
		if stored, problem = client.Download(ctx, selector); mayPass(problem) || ctx.Err() != nil {
			return false, problem
		}
		return false, nil
	})
	if err != nil {
		return "", nil, err
	}
	downloaded := time.Now()
	return account, func(ctx context.Context) (Credential, error) {
		if problem != nil {
			return Credential{}, unusable(account, selector, problem)
		}
		credential, err := readCredential(ctx, b.owner(account), stored, downloaded, password)
		return credential, unusable(account, selector, err)
	}, nil
}

// Credential downloads the account's broker credential as [Bridge.Credential] does, but opens no encrypted key.
func (s *Session) Credential(ctx context.Context, selector string) (credential Credential, err error) {
	stored, err := s.client.Download(ctx, selector)
	if err == nil {
		credential, err = readCredential(ctx, s.owner, stored, time.Now(), "")
	}
	if err != nil && !errors.Is(err, ErrUnavailable) && (mayPass(err) || ctx.Err() != nil) {
		return Credential{}, fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
	return credential, unusable(s.owner.account, selector, err)
}

func unusable(account, selector string, problem error) error {
	if problem == nil || errors.Is(problem, ErrUnavailable) {
		return problem
	}
	return fmt.Errorf("%w: %q in the account %q: %w", ErrCredential, selector, account, problem)
}

func readCredential(ctx context.Context, of owner, stored sacred.Credential, downloaded time.Time, passphrase string) (Credential, error) {
	file, err := stored.Payload.File()
	if err != nil {
		return Credential{}, err
	}
	c, err := parseCredential(ctx, of, file, passphrase)
	if err != nil {
		return Credential{}, err
	}
	hint := strings.TrimSpace(stored.TimeToLive)
	if hint == "" {
		return c, nil
	}
	seconds, err := strconv.ParseUint(hint, 10, 64)
	if err != nil {
		return Credential{}, fmt.Errorf("its TimeToLive %.40q is not a number of seconds", hint)
	}
	if end := downloaded.Add(time.Duration(min(seconds, math.MaxInt32)) * time.Second); c.Expiry.IsZero() || end.Before(c.Expiry) {
		c.Expiry = end
	}
	return c, nil
}

func parseCredential(ctx context.Context, of owner, file []byte, passphrase string) (Credential, error) {
	if len(file) > maxCredentialBytes {
		return Credential{}, errors.New("it is larger than the limit of 64 KiB")
	}
	text, err := textfile.Decode(file)
	if err != nil {
		text = string(file) // PKCS #12, or JSON in a code page
	}
	if strings.HasPrefix(strings.TrimSpace(text), "{") {
		return parsePassword(text)
	}
	return inTurn(ctx, of, func() (Credential, error) { return parseCertificate(file, passphrase) })
}

// inTurn runs open in its owner's turn. Open cannot be interrupted, so when ctx ends it runs on alone, and keeps the turn.
func inTurn(ctx context.Context, of owner, open func() (Credential, error)) (Credential, error) {
	leave, err := opening.Enter(ctx, of)
	if err != nil {
		return Credential{}, fmt.Errorf("%w: the gateway is still decrypting other keys, or an earlier key of the account %q: %w", ErrUnavailable, of.account, err)
	}
	var credential Credential
	done := make(chan error, 1)
	go func() {
		err := errors.New("it is damaged")
		defer func() {
			_ = recover() // One user's file must not end the process.
			leave()
			done <- err
		}()
		credential, err = open()
	}()
	select {
	case err := <-done:
		return credential, err
	case <-ctx.Done():
		return Credential{}, fmt.Errorf("%w: the key of the account %q takes too long to decrypt; store it unencrypted, with amqp-gw sacred put --broker-cert", ErrUnavailable, of.account)
	}
}

// parsePassword keeps the decoder's errors to itself, as they quote the input.
func parsePassword(text string) (Credential, error) {
	var stored storedPassword
	decoder := json.NewDecoder(strings.NewReader(text))
	decoder.DisallowUnknownFields()
	err := decoder.Decode(&stored)
	if _, end := decoder.Token(); err != nil || !errors.Is(end, io.EOF) || !utf8.ValidString(text) {
		return Credential{}, errors.New(`it is not UTF-8 JSON of the form {"user": "...", "password": "..."}, with no other keys`)
	}
	c := Credential{User: stored.User, Password: stored.Password}
	return c, c.checkPassword()
}

// checkPassword keeps a NUL from adding fields to PLAIN's message.
func (c Credential) checkPassword() error {
	switch {
	case c.User == "" || c.Password == "":
		return errors.New("the broker's user name or password is empty")
	case !utf8.ValidString(c.User) || !utf8.ValidString(c.Password):
		return errors.New("the broker's user name or password is not UTF-8")
	case strings.ContainsFunc(c.User, unicode.IsControl) || strings.Contains(c.Password, "\x00"):
		return errors.New("the broker's user name or password holds a control character")
	}
	return nil
}

func parseCertificate(file []byte, passphrase string) (Credential, error) {
	certificate, err := tlslayer.ParseKeyPair(file, nil, "")
	if err != nil && passphrase != "" {
		certificate, err = tlslayer.ParseKeyPair(file, nil, passphrase)
	}
	if err != nil {
		return Credential{}, fmt.Errorf("it is neither a name and password in JSON nor a certificate with its key: %.400w", err)
	}
	leaf := certificate.Leaf
	switch now := time.Now(); {
	case now.After(leaf.NotAfter):
		return Credential{}, fmt.Errorf("the certificate %.100q expired at %s", leaf.Subject, leaf.NotAfter.Format(time.RFC3339))
	case now.Before(leaf.NotBefore):
		return Credential{}, fmt.Errorf("the certificate %.100q is not valid before %s", leaf.Subject, leaf.NotBefore.Format(time.RFC3339))
	}
	return Credential{Certificate: &certificate, Expiry: leaf.NotAfter}, nil
}
