package jwt

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/go-jose/go-jose/v4"

	"github.com/amqp-gw/amqp-gw/internal/textfile"
)

const (
	maxKeys    = 100
	minRSABits = 2048
)

type signingKey struct {
	id, algorithm string // "" if the key names none
	public        crypto.PublicKey
	thumbprint    string
}

// KeySet is what a JSON Web Key Set holds.
type KeySet struct {
	keys    []signingKey
	skipped []SkippedKey
}

// SkippedKey is a member of a key set that verifies no token.
type SkippedKey struct {
	ID, Reason string
	// ForEncryption says that the key is not meant to. Many issuers publish such keys too.
	ForEncryption bool
}

func (k SkippedKey) String() string { return fmt.Sprintf("the key %q is skipped: %s", k.ID, k.Reason) }

func loadKeys(path string) (*KeySet, error) {
	text, err := textfile.Read(path, maxDocumentBytes)
	if err != nil {
		return nil, err
	}
	set, err := parseKeys([]byte(text))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return &set, nil
}

var errNoKeys = errors.New("holds no usable signing key")

// parseKeys skips keys that it cannot use, as RFC 7517 section 5 asks. It lists them beside errNoKeys too.
func parseKeys(document []byte) (set KeySet, err error) {
	var written struct{ Keys []json.RawMessage }
	err = json.Unmarshal(document, &written)
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok && syntax.Offset > 0 {
		return set, fmt.Errorf("is not JSON: line %d: %w", 1+bytes.Count(document[:syntax.Offset-1], []byte("\n")), err)
	}
	if err != nil || written.Keys == nil {
		return set, errors.New(`is not a JSON Web Key Set; give the issuer's {"keys": [...]} document`)
	}
	if len(written.Keys) > maxKeys {
		return set, fmt.Errorf("holds more than the limit of %d keys", maxKeys)
	}
	for i, raw := range written.Keys {
		var members jwk
		_ = json.Unmarshal(raw, &members) // What is no object has no members, and is skipped for that.
		key, err := members.signingKey()
		if err == nil {
			set.keys = append(set.keys, key)
			continue
		}
		id := fmt.Sprintf("%.80s", members.text("kid"))
		if id == "" {
			id = fmt.Sprint("#", i+1)
		}
		set.skipped = append(set.skipped, SkippedKey{id, err.Error(), errors.Is(err, errForEncryption)})
	}
	switch {
	case len(set.keys) > 0:
		return set, nil
	case len(set.skipped) > 0:
		return set, fmt.Errorf("%w; %v", errNoKeys, set.skipped[0])
	}
	return set, errNoKeys
}

// jwk is the members of one JSON Web Key.
type jwk map[string]json.RawMessage

// text returns a member that is no string as it was written.
func (k jwk) text(name string) (text string) {
	if json.Unmarshal(k[name], &text) != nil {
		return string(k[name])
	}
	return text
}

var errForEncryption = errors.New("it is for encryption")

func (k jwk) signingKey() (signingKey, error) {
	key := signingKey{id: k.text("kid"), algorithm: k.text("alg")}
	switch use := strings.ToLower(k.text("use")); {
	case use == "enc":
		return key, errForEncryption
	case use != "" && use != "sig":
		return key, fmt.Errorf("its use is %.20q, not sig", use)
	}
	public, err := k.publicKey()
	if err != nil {
		return key, err
	}
	var algorithms []string
	switch public := public.Key.(type) {
	case *rsa.PublicKey:
		if bits := public.N.BitLen(); bits < minRSABits {
			return key, fmt.Errorf("it has %d bits, and RSA needs %d", bits, minRSABits)
		}
		algorithms = []string{"RS256", "RS384", "RS512", "PS256", "PS384", "PS512"}
	case *ecdsa.PublicKey:
		algorithms = []string{fmt.Sprint("ES", min(public.Params().BitSize, 512))}
	case ed25519.PublicKey:
		algorithms = []string{"EdDSA"}
	}
	if key.algorithm != "" && !slices.Contains(algorithms, key.algorithm) {
		return key, fmt.Errorf("its algorithm is %.20q, and such a key signs with %s", key.algorithm, strings.Join(algorithms, ", "))
	}
	thumbprint, err := public.Thumbprint(crypto.SHA256)
	key.public, key.thumbprint = public.Key, string(thumbprint)
	return key, err
}

// toBase64URL mends numbers that an issuer has written in ordinary base64.
var toBase64URL = strings.NewReplacer("+", "-", "/", "_", "=", "")

// publicKey shows the library only the members that make up the key (RFC 7638 section 3.2).
// It would refuse a key over the others, such as a certificate or a thumbprint that nothing here uses.
func (k jwk) publicKey() (key jose.JSONWebKey, err error) {
	kind := k.text("kty")
	names, known := map[string][]string{"RSA": {"n", "e"}, "EC": {"crv", "x", "y"}, "OKP": {"crv", "x"}}[kind]
	if !known {
		return key, fmt.Errorf("its type is %.20q, not RSA, EC or OKP", kind)
	}
	required := map[string]string{"kty": kind}
	for _, name := range names {
		if required[name] = toBase64URL.Replace(k.text(name)); required[name] == "" {
			return key, fmt.Errorf("it lacks the member %q", name)
		}
	}
	document, err := json.Marshal(required)
	if err == nil {
		err = key.UnmarshalJSON(document)
	}
	switch {
	case errors.Is(err, jose.ErrUnsupportedKeyType) && kind == "RSA":
		return key, fmt.Errorf("it has more than the limit of %d bits", jose.MaxRSAModulusBits)
	case errors.Is(err, jose.ErrUnsupportedKeyType):
		return key, fmt.Errorf("its curve is %.20q, not P-256, P-384, P-521 or Ed25519", required["crv"])
	case err != nil:
		return key, fmt.Errorf("it is damaged: %.200s", strings.TrimPrefix(err.Error(), "go-jose/go-jose: "))
	}
	return key, nil
}
