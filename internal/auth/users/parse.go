package users

import (
	"encoding/base64"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/xdg-go/scram"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/config/setting"
	"github.com/amqp-gw/amqp-gw/internal/loader"
	"github.com/amqp-gw/amqp-gw/internal/textfile"
)

// What a new password is hashed with, unless told otherwise.
const (
	defaultCost       = 10
	defaultIterations = 65536
)

const (
	maxUsersFileBytes = 64 << 20
	maxProblems       = 20

	minCost, maxCost             = 4, 17           // as in htpasswd
	minIterations, maxIterations = 4096, 1_000_000 // the least is from RFC 7677
	saltBytes, maxSaltBytes      = 16, 256

	padding = " \t\u00a0\ufeff" // Files joined by cat have marks inside.

	groupsField = "groups="
	lockedField = "locked"
	oldField    = "old="
	untilField  = "old-until="
	untilLayout = "20060102T150405Z" // ISO 8601 without colons, which would end the field

	// decoyKeyComment starts the line with the secret behind unknown users' SCRAM salts. Were they
	// derived from the accounts instead, anybody could test password guesses against them offline.
	decoyKeyComment  = "# decoy-key "
	minDecoyKeyBytes = 20
)

var (
	verifierKinds   = []string{auth.SCRAM256, auth.SCRAM512}
	bcryptHash      = regexp.MustCompile(`^\$2[aby]\$(\d\d)\$[./A-Za-z0-9]{53}$`)
	cryptHash       = regexp.MustCompile(`^(\$(5|6|y)\$.*|[./A-Za-z0-9]{13})$`)
	trailingComment = regexp.MustCompile(`\s+#.*`)
)

// Load reads a users file of at most 64 MiB. Each line is an htpasswd line, which may go on:
//
//	name[:locked]:hash[:hash...][:old-until=TIME][:old=hash...][:groups=a,b]
//
// It reports the first 20 faulty lines together.
func Load(path string) (*File, error) {
	text, err := textfile.Read(path, maxUsersFileBytes)
	if err != nil {
		return nil, err
	}
	return parse(path, text)
}

// New returns the users file that a route names, or nil if it is faulty.
func New(l *loader.Loader, files *loader.Files[*File], path config.Path) *File {
	file, err := files.Load(string(path), Load)
	if l.Check(setting.UsersFile, err) {
		l.Warn(setting.UsersFile, file.Warnings()...)
	}
	return file
}

func parse(path, text string) (*File, error) {
	f := &File{byName: map[string]*account{}, folded: map[string]bool{}, byKind: map[string][]*account{}, blank: isBlank(text)}
	var problems []error
	for i, line := range strings.Split(text, "\n") {
		if err := f.addLine(i+1, line); err != nil {
			if problems = append(problems, fmt.Errorf("%s: line %d: %w", path, i+1, err)); len(problems) == maxProblems {
				break
			}
		}
	}
	if len(problems) > 0 {
		return nil, errors.Join(problems...)
	}
	warn := func(warning string) { f.warnings = append(f.warnings, path+": "+warning) }
	if len(f.accounts) == 0 {
		warn("holds no account; add one with amqp-gw user add")
	}
	weak := slices.DeleteFunc(slices.Clone(f.accounts), func(a *account) bool { return a.bcrypt == "" || bcryptCost(a.bcrypt) >= defaultCost })
	if len(weak) > 0 {
		warn(fmt.Sprintf("line %d: bcrypt cost %d is low (accounts below %d: %d); set the password again with amqp-gw user add",
			weak[0].line, bcryptCost(weak[0].bcrypt), defaultCost, len(weak)))
	}
	if f.decoyKey == "" {
		f.decoyKey = auth.ProcessKey
		if len(f.byKind) > 0 {
			warn("has no decoy-key line, so a SCRAM client can find out which user names exist by comparing logins before and after a restart; amqp-gw user add --scram writes one")
		}
	}
	return f, nil
}

// userLine is a line of the file, cut up but not checked.
type userLine struct {
	name    string
	fields  []string
	comment string
}

func (l userLine) String() string { return l.name + ":" + strings.Join(l.fields, ":") + l.comment }

// sortedFields are a line's fields by their meaning. Whatever has no other counts as a hash.
type sortedFields struct{ locked, hashes, until, old, groups []string }

func sortFields(fields []string) (s sortedFields) {
	for _, field := range fields {
		switch {
		case field == lockedField:
			s.locked = append(s.locked, field)
		case strings.HasPrefix(field, untilField):
			s.until = append(s.until, field)
		case strings.HasPrefix(field, oldField):
			s.old = append(s.old, field)
		case strings.HasPrefix(field, groupsField):
			s.groups = append(s.groups, field)
		default:
			s.hashes = append(s.hashes, field)
		}
	}
	return s
}

// join puts each restriction before what it restricts. A line that is cut short then cannot lose
// it, and a program that reads only htpasswd's two fields finds no hash for a locked account.
func (s sortedFields) join() []string {
	return slices.Concat(s.locked, s.hashes, s.until, s.old, s.groups)
}

// splitLine returns false for a comment or a blank line.
func splitLine(line string) (userLine, bool) {
	line = strings.Trim(line, padding)
	if line == "" || line[0] == '#' {
		return userLine{}, false
	}
	name, rest, _ := strings.Cut(line, ":")
	split := userLine{name: strings.TrimSpace(name), comment: trailingComment.FindString(rest)}
	for field := range strings.SplitSeq(strings.TrimSuffix(rest, split.comment), ":") {
		if field = strings.TrimSpace(field); field != "" {
			split.fields = append(split.fields, field)
		}
	}
	return split, true
}

func (f *File) addLine(number int, text string) error {
	line, isAccount := splitLine(text)
	if !isAccount {
		if key, ok := strings.CutPrefix(strings.TrimSpace(text), decoyKeyComment); ok && f.decoyKey == "" {
			if len(key) < minDecoyKeyBytes {
				return fmt.Errorf("the decoy key is too short; use at least %d random characters", minDecoyKeyBytes)
			}
			f.decoyKey = key
		}
		return nil
	}
	a, err := parseAccount(line)
	if err != nil {
		return err
	}
	if earlier := f.byName[line.name]; earlier != nil {
		return fmt.Errorf("%q is on line %d too; remove one", line.name, earlier.line)
	}
	a.line = number
	f.accounts = append(f.accounts, a)
	f.byName[line.name], f.folded[auth.FoldName(line.name)] = a, true
	if a.old != nil {
		f.old = append(f.old, a.grace)
	}
	for kind := range a.verifiers {
		f.byKind[kind] = append(f.byKind[kind], a)
	}
	return nil
}

// parseAccount quotes no field in its errors, since one may be a password.
func parseAccount(line userLine) (*account, error) {
	fields := sortFields(line.fields)
	a := &account{identity: auth.Identity{Name: line.name, Kind: auth.KindUsers}, locked: len(fields.locked) > 0}
	for i, field := range fields.hashes {
		if err := a.addHash(field, i == 0); err != nil {
			return nil, err
		}
	}
	if len(fields.hashes) == 0 {
		return nil, errors.New("has no password hash; a line reads name:hash, as amqp-gw user add writes it")
	}
	a.seal()
	for _, field := range fields.groups {
		if err := a.addGroups(strings.TrimPrefix(field, groupsField)); err != nil {
			return nil, err
		}
	}
	if err := auth.CheckName(line.name); err != nil {
		return nil, fmt.Errorf("the name %w", err)
	}
	if err := a.addOld(fields); err != nil {
		return nil, err
	}
	return a, nil
}

func (a *account) addOld(fields sortedFields) (err error) {
	switch {
	case len(fields.until) > 1:
		return errors.New("has old-until twice; remove one")
	case len(fields.until) == 1:
		a.grace.Until, err = time.Parse(untilLayout, strings.TrimPrefix(fields.until[0], untilField))
		if err != nil || a.grace.Until.IsZero() {
			return errors.New("old-until is not a time in UTC; write it like 20301231T235959Z")
		}
		if len(fields.old) == 0 {
			return errors.New("has old-until, but no old password (old=HASH); remove old-until")
		}
	case len(fields.old) == 0:
		return nil
	}
	a.old = new(stored)
	for _, field := range fields.old {
		if err := a.old.addHash(strings.TrimPrefix(field, oldField), true); err != nil {
			return fmt.Errorf("its old password: %w", err)
		}
	}
	for kind, old := range a.old.verifiers {
		if current, ok := a.verifiers[kind]; !ok || current.KeyFactors != old.KeyFactors {
			return fmt.Errorf("its old %s verifier needs a current one with the same salt and iterations; use amqp-gw user rotate", kind)
		}
	}
	a.old.seal()
	return nil
}

func (a *account) addGroups(list string) error {
	groups := a.identity.Groups
	for group := range strings.SplitSeq(list, ",") {
		if group = strings.TrimSpace(group); group == "" {
			continue
		}
		if err := auth.CheckName(group); err != nil {
			return fmt.Errorf("the group %.80q %w", group, err)
		}
		groups = append(groups, group)
	}
	slices.Sort(groups)
	a.identity.Groups = slices.Compact(groups)
	return nil
}

// bcryptCost takes a hash that matches bcryptHash.
func bcryptCost(hash string) int { return int(hash[4]-'0')*10 + int(hash[5]-'0') }

func checkCost(cost int) error {
	if cost < minCost || cost > maxCost {
		return fmt.Errorf("bcrypt cost %d is out of range; use %d to %d", cost, minCost, maxCost)
	}
	return nil
}

func checkIterations(iterations int) error {
	if iterations < minIterations || iterations > maxIterations {
		return fmt.Errorf("%d SCRAM iterations are out of range; use %d to %d", iterations, minIterations, maxIterations)
	}
	return nil
}

// parseVerifier reads the form that gsasl --mkpasswd prints.
func parseVerifier(kind, text string) (scram.StoredCredentials, error) {
	damaged := fmt.Errorf("the %s verifier is not iterations,salt,stored-key,server-key; write it with amqp-gw user add --scram", kind)
	parts := strings.Split(text, ",")
	iterations, err := strconv.Atoi(parts[0])
	if err != nil || len(parts) != 4 {
		return scram.StoredCredentials{}, damaged
	}
	salt, saltErr := base64.StdEncoding.DecodeString(parts[1])
	storedKey, storedErr := base64.StdEncoding.DecodeString(parts[2])
	serverKey, serverErr := base64.StdEncoding.DecodeString(parts[3])
	size := auth.SCRAMHashes[kind]().Size()
	if errors.Join(saltErr, storedErr, serverErr) != nil || len(salt) == 0 || len(salt) > maxSaltBytes || len(storedKey) != size || len(serverKey) != size {
		return scram.StoredCredentials{}, damaged
	}
	factors := scram.KeyFactors{Salt: string(salt), Iters: iterations}
	return scram.StoredCredentials{KeyFactors: factors, StoredKey: storedKey, ServerKey: serverKey}, checkIterations(iterations)
}

func formatVerifier(kind string, v scram.StoredCredentials) string {
	encode := base64.StdEncoding.EncodeToString
	return fmt.Sprintf("{%s}%d,%s,%s,%s", kind, v.Iters, encode([]byte(v.Salt)), encode(v.StoredKey), encode(v.ServerKey))
}
