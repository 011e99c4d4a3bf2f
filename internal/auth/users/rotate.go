package users

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"
)

// Rotation gives an account a new password, beside which the present one goes on working.
type Rotation struct {
	Name     string
	Password string
	Until    time.Time // when the present password ends; zero leaves that to EndRotation
	Cost     int       // of a new bcrypt hash; if zero that of the present one, but at least defaultCost
}

// Check tells whether the cost is in range.
func (r Rotation) Check() error { return checkCost(cmp.Or(r.Cost, defaultCost)) }

// Rotate applies a rotation to a users file. The new password gets the same kinds of hash as the
// present one, so that no client is offered another mechanism than before.
func Rotate(path string, r Rotation) error {
	if err := errors.Join(r.Check(), checkText(r.Password)); err != nil {
		return err
	}
	return editAccount(path, r.Name, func(line *userLine) error {
		a, err := parseAccount(*line)
		switch {
		case err != nil:
			return fmt.Errorf("cannot be rotated, as its line is faulty: %w", err)
		case a.old != nil && !a.grace.Ended():
			return errors.New("still has an old password from an earlier rotation, whose clients would be disconnected; end that rotation first with amqp-gw user rotate --end")
		case a.matches(r.Password):
			return errors.New("has that password already; choose a new one")
		}
		hashes, err := r.hashesLike(&a.stored)
		if err != nil {
			return fmt.Errorf("is unchanged: %w", err)
		}
		fields := sortFields(line.fields)
		fields.hashes, fields.old, fields.until = hashes, nil, untilFields(r.Until)
		for _, hash := range sortFields(line.fields).hashes {
			fields.old = append(fields.old, oldField+hash)
		}
		line.fields = fields.join()
		return nil
	})
}

// hashesLike keeps each verifier's salt and count: a SCRAM server must send them before it knows which password the client has.
func (r Rotation) hashesLike(present *stored) (hashes []string, err error) {
	if present.bcrypt != "" {
		change := Change{Password: r.Password, Cost: cmp.Or(r.Cost, max(defaultCost, bcryptCost(present.bcrypt)))}
		if hashes, err = change.bcryptHash(); err != nil {
			return nil, err
		}
	} else if r.Cost != 0 {
		return nil, errors.New("it has no bcrypt hash for the cost to apply to")
	}
	for _, kind := range verifierKinds {
		if verifier, ok := present.verifiers[kind]; ok {
			field, err := newVerifier(kind, r.Password, verifier.KeyFactors)
			if err != nil {
				return nil, err
			}
			hashes = append(hashes, field)
		}
	}
	return hashes, nil
}

func untilFields(until time.Time) []string {
	if until.IsZero() {
		return nil
	}
	return []string{untilField + until.UTC().Format(untilLayout)}
}

// EndRotation removes an account's old password or, given a time, has it end then.
func EndRotation(path, name string, at time.Time) error {
	return editAccount(path, name, func(line *userLine) error {
		fields := sortFields(line.fields)
		if len(fields.old) == 0 {
			return errors.New("has no old password")
		}
		if at.IsZero() {
			fields.old = nil
		} else if a, err := parseAccount(*line); err != nil || a.grace.Ended() {
			return cmp.Or(err, errors.New("has an old password that has ended already, so its grace period cannot be extended"))
		}
		fields.until = untilFields(at)
		line.fields = fields.join()
		return nil
	})
}

// SetLocked locks or unlocks an account, which keeps its passwords and groups.
func SetLocked(path, name string, locked bool) error {
	return editAccount(path, name, func(line *userLine) error {
		fields := sortFields(line.fields)
		if fields.locked = nil; locked {
			fields.locked = []string{lockedField}
		}
		line.fields = fields.join()
		return nil
	})
}

// editAccount changes the line of an account that exists. An error of edit is the rest of a sentence that starts with the account.
func editAccount(path, name string, edit func(*userLine) error) error {
	if _, err := os.Stat(path); err != nil {
		return err
	}
	return editUsers(path, func(lines []string) ([]string, error) {
		at := slices.IndexFunc(lines, isLineOf(name))
		if at < 0 {
			return nil, fmt.Errorf("%s: has no account %q", path, name)
		}
		if slices.ContainsFunc(lines[at+1:], isLineOf(name)) {
			return nil, fmt.Errorf("%s: %q is on several lines; remove all but one", path, name)
		}
		line, _ := splitLine(lines[at])
		if err := edit(&line); err != nil {
			return nil, fmt.Errorf("%s: the account %q %w", path, name, err)
		}
		lines[at] = line.String()
		return lines, nil
	})
}
