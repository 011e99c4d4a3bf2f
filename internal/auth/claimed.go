package auth

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/emersion/go-sasl"
	"github.com/xdg-go/stringprep"
)

// ParsePlain reads a PLAIN response (RFC 4616). Its errors are ErrDenied: for a malformed
// response, a name that no source may yield, or an authzid other than the user. Beside a token the name may be empty.
func ParsePlain(response []byte) (user, password string, err error) {
	if user, password, err = splitPlain(response); err == nil && (user != "" || !LooksLikeToken(password)) {
		err = checkClaimed(user)
	}
	if err != nil {
		return "", "", err
	}
	return user, password, nil
}

// splitPlain leaves the name unchecked, as it may be empty beside a token.
func splitPlain(response []byte) (user, password string, err error) {
	fields := strings.SplitN(string(response), "\x00", 4)
	switch {
	case len(fields) != 3 || !utf8.Valid(response):
		return "", "", Denied("malformed PLAIN response")
	case fields[2] == "":
		return "", "", Denied("the password is empty")
	case fields[0] != "" && fields[0] != fields[1]:
		return "", "", errAuthzid
	}
	return fields[1], fields[2], nil
}

// checkClaimed does not quote the name: a broken client may have put a secret there.
func checkClaimed(user string) error {
	if err := CheckName(user); err != nil {
		return fmt.Errorf("%w: the user name %w", ErrDenied, err)
	}
	return nil
}

// HasClaimedName reports whether ClaimedName can read a mechanism.
func HasClaimedName(mechanism string) bool {
	return slices.Contains([]string{sasl.Plain, sasl.Anonymous, "SCRAM-SHA-1", SCRAM256, SCRAM512}, mechanism)
}

// ClaimedName returns the name that a broker will check when it gets this first response.
// A response that a broker could read as another name is ErrDenied.
func ClaimedName(mechanism string, firstResponse []byte) (string, error) {
	switch {
	case !HasClaimedName(mechanism):
		return "", Denied(fmt.Sprintf("the user name cannot be read from mechanism %.40q", mechanism))
	case mechanism == sasl.Anonymous:
		return anonymousName, nil
	case mechanism == sasl.Plain:
		user, _, err := ParsePlain(firstResponse)
		return user, cmp.Or(err, checkClaimed(user))
	}
	_, user, err := parseSCRAMFirst(firstResponse)
	return user, err
}

// parseSCRAMFirst reads client-first-message (RFC 5802 section 7).
func parseSCRAMFirst(response []byte) (bindingFlag, user string, err error) {
	malformed := Denied("malformed first SCRAM message")
	bindingFlag, authzid, bare, ok := cutGS2Header(string(response))
	fields := strings.Split(bare, ",")
	if !ok || len(fields) < 2 || !strings.HasPrefix(fields[1], "r=") || fields[1] == "r=" {
		return "", "", malformed
	}
	// A lax broker could take a later name for the first.
	if slices.ContainsFunc(fields[2:], func(f string) bool { return strings.HasPrefix(f, "n=") || strings.HasPrefix(f, "a=") }) {
		return "", "", malformed
	}
	if user, ok = cutSASLName(fields[0], "n="); !ok {
		return "", "", malformed
	}
	if err := checkClaimed(user); err != nil {
		return "", "", err
	}
	if !IsPrepared(user) {
		return "", "", Denied("the user name is not in SASLprep form")
	}
	if authzid != "" && authzid != user {
		return "", "", errAuthzid
	}
	return bindingFlag, user, nil
}

// IsPrepared reports whether SASLprep leaves a name as it is.
func IsPrepared(name string) bool {
	prepared, err := stringprep.SASLprep.Prepare(name)
	return err == nil && prepared == name
}

// cutGS2Header takes the header of RFC 5801 section 4 off a message.
func cutGS2Header(message string) (bindingFlag, authzid, rest string, ok bool) {
	fields := strings.SplitN(message, ",", 3)
	if len(fields) != 3 {
		return "", "", "", false
	}
	ok = fields[0] == "n" || fields[0] == "y" || strings.HasPrefix(fields[0], "p=")
	if ok && fields[1] != "" {
		authzid, ok = cutSASLName(fields[1], "a=")
	}
	return fields[0], authzid, fields[2], ok
}

var saslNameEscapes = strings.NewReplacer("=2C", ",", "=3D", "=")

func cutSASLName(field, prefix string) (name string, ok bool) {
	name, ok = strings.CutPrefix(field, prefix)
	wellEscaped := strings.Count(name, "=") == strings.Count(name, "=2C")+strings.Count(name, "=3D")
	return saslNameEscapes.Replace(name), ok && wellEscaped
}
