package config

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/amqp-gw/amqp-gw/internal/config/setting"
	"github.com/amqp-gw/amqp-gw/internal/textfile"
)

// Origin remembers where a route's or the top level's settings were written,
// so that a problem can be shown in the words and at the line that the user has.
type Origin struct {
	given map[string]entry
	route string // "gw.yaml:12: route \"a\"", or "" at the top level
	// prefix is what the variables of a further issuer have before a setting's name.
	prefix string
}

// entry is one setting as it was written.
type entry struct {
	items  []string // a list's, or a single value
	where  string   // AMQP_GW_TLS_CERT, or "gw.yaml:3: tls_cert"
	folder string   // where relative paths start
	broken bool     // a problem with it has been reported
	quoted bool     // its value stands in quotes that no shell or YAML parser has removed
}

// explain blames the quotes of a value that cannot be read, since any other advice would mislead.
func (e entry) explain(problem error) error {
	if e.quoted {
		return errors.New(quotesProblem)
	}
	return problem
}

// Given reports whether the user wrote the setting.
func (o Origin) Given(name setting.Name) bool {
	_, given := o.given[name.String()]
	return given
}

// hasFile reports whether a settings file was named. Only such a file can hold routes.
func (o Origin) hasFile() bool {
	_, given := o.given["CONFIG"]
	return given || o.route != ""
}

// names returns the settings that the user wrote, in order.
func (o Origin) names() []string { return slices.Sorted(maps.Keys(o.given)) }

// alias makes a setting count as written where another was, whose value it takes.
func (o Origin) alias(name, other setting.Name) { o.given[name.String()] = o.given[other.String()] }

// Name returns the setting's name as the user wrote it, or would.
func (o Origin) Name(name setting.Name) string { return o.where(name.String()) }

func (o Origin) where(key string) string {
	if e, given := o.given[key]; given {
		return e.where
	}
	if o.route != "" {
		return o.route + ": " + strings.ToLower(key)
	}
	return Prefix + o.prefix + key
}

// Problem puts the setting's name before each of cause's lines. It returns nil if cause is nil.
func (o Origin) Problem(name setting.Name, cause error) error {
	if cause == nil {
		return nil
	}
	if o.given[name.String()].quoted {
		cause = fmt.Errorf("the value is in quotes, which count as part of it and may be the cause: %w", cause)
	}
	if strings.Contains(cause.Error(), "\n") {
		return textfile.Blame(o.Name(name), cause)
	}
	return fmt.Errorf("%s: %w", o.Name(name), cause)
}

// problems collects what validation finds.
type problems struct {
	origin Origin
	found  []error
}

func (p *problems) add(name setting.Name, message string) { p.addKey(name.String(), message) }

// addKey passes over a setting that could not be read, whose default is not what the user meant.
func (p *problems) addKey(key, message string) {
	if !p.origin.given[key].broken {
		p.found = append(p.found, errors.New(p.origin.where(key)+": "+message))
	}
}

// needs reports a setting that is given without the one it depends on, if it depends on one.
func (p *problems) needs(key, needed string) {
	_, given := p.origin.given[key]
	if _, met := p.origin.given[needed]; given && !met && needed != "" {
		p.addKey(key, "has no effect without "+needed+"; set that too, or leave this out")
	}
}

func (p *problems) err() error { return errors.Join(p.found...) }
