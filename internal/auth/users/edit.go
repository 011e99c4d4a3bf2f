package users

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/rogpeppe/go-internal/lockedfile"
	"github.com/xdg-go/scram"
	"golang.org/x/crypto/bcrypt"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/textfile"
)

// Change adds an account or changes it.
type Change struct {
	Name     string
	Password string   // empty keeps the present one; another also ends an old one
	Groups   []string // nil keeps the present ones
	// SCRAM chooses between SCRAM verifiers and bcrypt. Nil keeps what the account has,
	// and gives a new account verifiers if all others have them.
	SCRAM      *bool
	Cost       int // defaultCost if zero
	Iterations int // defaultIterations if zero
}

// Check tells whether the file can hold the name and groups, and whether the numbers are in range.
func (c Change) Check() error {
	if err := auth.CheckName(c.Name); err != nil {
		return fmt.Errorf("the name %.80q %w", c.Name, err)
	}
	if line, _ := splitLine(c.Name + ":"); line.name != c.Name {
		return fmt.Errorf("the name %q holds a colon, starts with #, or has spaces around it", c.Name)
	}
	for _, group := range c.Groups {
		if err := auth.CheckName(group); err != nil {
			return fmt.Errorf("the group %.80q %w", group, err)
		}
		if strings.ContainsAny(group, ":,#") {
			return fmt.Errorf("the group %q holds a colon, a comma or #", group)
		}
	}
	return errors.Join(checkCost(cmp.Or(c.Cost, defaultCost)), checkIterations(cmp.Or(c.Iterations, defaultIterations)))
}

func checkText(password string) error {
	if !utf8.ValidString(password) || strings.ContainsRune(password, 0) {
		return errors.New("the password is not UTF-8 text, which SASL requires")
	}
	return nil
}

// Set applies a change to a users file, which it creates if need be. It leaves other
// lines alone, faulty ones too, so that it can mend a file one account at a time.
func Set(path string, change Change) (added bool, err error) {
	if err := cmp.Or(change.Check(), checkText(change.Password)); err != nil {
		return false, err
	}
	err = editUsers(path, func(lines []string) ([]string, error) {
		at := slices.IndexFunc(lines, isLineOf(change.Name))
		var old userLine
		if added = at < 0; added {
			at = len(lines)
		} else {
			old, _ = splitLine(lines[at])
		}
		fields := sortFields(old.fields)
		if len(change.Groups) > 0 {
			fields.groups = []string{groupsField + strings.Join(change.Groups, ",")}
		} else if change.Groups != nil {
			fields.groups = nil
		}
		if change.Password != "" {
			fields.old, fields.until = nil, nil
		}
		useSCRAM := allUseSCRAM(lines) || (!added && allUseSCRAM(lines[at:at+1]))
		if change.SCRAM != nil {
			useSCRAM = *change.SCRAM
		}
		var err error
		switch {
		case change.Password == "" && added:
			err = fmt.Errorf("%s: has no account %q", path, change.Name)
		case change.Password == "":
		case useSCRAM:
			fields.hashes, err = change.verifiers()
		default:
			fields.hashes, err = change.bcryptHash()
		}
		if err != nil {
			return nil, err
		}
		line := userLine{change.Name, fields.join(), old.comment}.String()
		lines = slices.Insert(slices.DeleteFunc(lines, isLineOf(change.Name)), at, line)
		if useSCRAM && !slices.ContainsFunc(lines, func(l string) bool { return strings.HasPrefix(strings.TrimSpace(l), decoyKeyComment) }) {
			lines = slices.Insert(lines, 0, decoyKeyComment+rand.Text())
		}
		return lines, nil
	})
	return added, err
}

// Remove takes an account out of a users file.
func Remove(path, name string) error {
	if _, err := os.Stat(path); err != nil {
		return err
	}
	return editUsers(path, func(lines []string) ([]string, error) {
		if !slices.ContainsFunc(lines, isLineOf(name)) {
			return nil, fmt.Errorf("%s: has no account %q", path, name)
		}
		if lines = slices.DeleteFunc(lines, isLineOf(name)); isBlank(strings.Join(lines, "")) {
			lines = []string{emptyOnPurpose}
		}
		return lines, nil
	})
}

func isLineOf(name string) func(string) bool {
	return func(text string) bool {
		line, isAccount := splitLine(text)
		return isAccount && line.name == name
	}
}

func allUseSCRAM(lines []string) (all bool) {
	for _, text := range lines {
		if line, isAccount := splitLine(text); isAccount {
			if all = slices.ContainsFunc(line.fields, func(f string) bool { return strings.HasPrefix(f, "{SCRAM-") }); !all {
				return false
			}
		}
	}
	return all
}

func (c Change) bcryptHash() ([]string, error) {
	if len(c.Password) > maxBcryptBytes {
		return nil, errors.New("the password is longer than the 72 bytes that bcrypt reads; shorten it, or use --scram")
	}
	hash, err := bcrypt.GenerateFromPassword([]byte(c.Password), cmp.Or(c.Cost, defaultCost))
	return []string{string(hash)}, err
}

func (c Change) verifiers() (fields []string, err error) {
	if !auth.IsPrepared(c.Name) {
		return nil, fmt.Errorf("SCRAM clients would send the name %q in another form (SASLprep); choose a plainer one", c.Name)
	}
	for _, kind := range verifierKinds {
		salt := make([]byte, saltBytes)
		rand.Read(salt)
		field, err := newVerifier(kind, c.Password, scram.KeyFactors{Salt: string(salt), Iters: cmp.Or(c.Iterations, defaultIterations)})
		if err != nil {
			return nil, err
		}
		fields = append(fields, field)
	}
	return fields, nil
}

func newVerifier(kind, password string, factors scram.KeyFactors) (field string, err error) {
	verifier, err := deriveVerifier(kind, password, factors)
	if err != nil {
		return "", errors.New("the password holds a character that SCRAM forbids (SASLprep), such as a control character or an emoji")
	}
	return formatVerifier(kind, verifier), nil
}

// editUsers rewrites a file under a lock. A reader sees all of the old file or all of the new.
func editUsers(path string, edit func(lines []string) ([]string, error)) error {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	unlock, err := lockedfile.MutexAt(path + ".lock").Lock()
	if err != nil {
		return fmt.Errorf("%s: cannot be changed, as its folder must exist and be writable: %w", path, err)
	}
	defer unlock()
	content, err := textfile.ReadBytes(path, maxUsersFileBytes)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	text, err := textfile.Decode(content)
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	var lines []string
	for line := range strings.Lines(text) {
		lines = append(lines, strings.TrimSuffix(line, "\n"))
	}
	if lines, err = edit(lines); err != nil {
		return err
	}
	if err := textfile.Replace(path, joinLike(content, lines), textfile.KeepOwner); err != nil {
		return fmt.Errorf("%s: left unchanged: %w", path, err)
	}
	return nil
}

// joinLike ends each line as it ended before, and a new one with CRLF if any did.
func joinLike(before []byte, lines []string) (after []byte) {
	usual, ends := "\n", map[string][]string{}
	for line := range strings.Lines(strings.TrimPrefix(string(before), "\ufeff")) {
		if text, ok := strings.CutSuffix(line, "\r\n"); ok {
			usual, ends[text] = "\r\n", append(ends[text], "\r\n")
		} else if text, ok := strings.CutSuffix(line, "\n"); ok {
			ends[text] = append(ends[text], "\n")
		}
	}
	for _, line := range lines {
		end := usual
		if known := ends[line]; len(known) > 0 {
			end, ends[line] = known[0], known[1:]
		}
		after = append(append(after, line...), end...)
	}
	return after
}
