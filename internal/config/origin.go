package config

import (
	"errors"
	"fmt"
	"strings"
)

// Origin remembers where a route's or the top level's settings were written,
// so that a problem can be shown in the words and at the line that the user has.
type Origin struct {
	given map[string]entry
	route string // "gw.yaml:12: route \"a\"", or "" at the top level
}

// entry is one setting as it was written.
type entry struct {
	items  []string // a list's, or a single value
	where  string   // AMQP_GW_TLS_CERT, or "gw.yaml:3: tls_cert"
	folder string   // where relative paths start
	broken bool     // a problem with it has been reported
}

// Given reports whether the user wrote the setting, which is named without the prefix.
func (o Origin) Given(setting string) bool {
	_, given := o.given[setting]
	return given
}

// Name returns the setting's name as the user wrote it, or would.
func (o Origin) Name(setting string) string {
	if e, given := o.given[setting]; given {
		return e.where
	}
	if o.route != "" {
		return o.route + ": " + strings.ToLower(setting)
	}
	return Prefix + setting
}

// Problem puts the setting's name before each of cause's lines. It returns nil if cause is nil.
func (o Origin) Problem(setting string, cause error) error {
	if cause == nil {
		return nil
	}
	if !strings.Contains(cause.Error(), "\n") {
		return fmt.Errorf("%s: %w", o.Name(setting), cause)
	}
	var each []error
	for line := range strings.SplitSeq(cause.Error(), "\n") {
		each = append(each, o.Problem(setting, errors.New(line)))
	}
	return errors.Join(each...)
}

// problems collects what validation finds.
type problems struct {
	origin Origin
	found  []error
}

// add passes over a setting that could not be read, whose default is not what the user meant.
func (p *problems) add(setting, message string) {
	if !p.origin.given[setting].broken {
		p.found = append(p.found, p.origin.Problem(setting, errors.New(message)))
	}
}

func (p *problems) err() error { return errors.Join(p.found...) }
