package config

import (
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/caarlos0/env/v11"
)

// decode fills target from entries. A setting that cannot be read is reported and keeps its default.
func decode[T Config | Route | JWT](l *loader, target *T, entries map[string]entry) {
	l.readSecretFiles(entries)
	readable := map[string]string{}
	for _, name := range slices.Sorted(maps.Keys(entries)) {
		e := entries[name]
		if e.broken || isOfIssuer(name) {
			continue
		}
		text, err := l.text(name, e)
		if err == nil {
			// Alone, because the library's errors name Go fields and not settings.
			err = parse(new(T), map[string]string{name: text})
		}
		if err != nil {
			l.problem(e.where, e.explain(err).Error())
			e.broken = true
			entries[name] = e
			continue
		}
		readable[name] = text
	}
	if err := parse(target, readable); err != nil {
		l.problems = append(l.problems, err)
	}
}

func parse[T Config | Route | JWT](target *T, values map[string]string) error {
	err := env.ParseWithOptions(target, env.Options{Environment: values, FuncMap: parsers})
	if parseErr, ok := errors.AsType[env.ParseError](err); ok {
		return parseErr.Err
	}
	return err
}

var parsers = map[reflect.Type]env.ParserFunc{
	reflect.TypeFor[bool]():          parser(parseBool),
	reflect.TypeFor[uint32]():        parser(parseCount),
	reflect.TypeFor[time.Duration](): parser(parseDuration),
}

func parser[T bool | uint32 | time.Duration](parse func(string) (T, error)) env.ParserFunc {
	return func(text string) (any, error) { return parse(text) } // the library's signature
}

func parseBool(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, fmt.Errorf("%q is neither true nor false", text)
}

func parseCount(text string) (uint32, error) {
	n, err := strconv.ParseUint(text, 10, 31)
	if err != nil {
		return 0, fmt.Errorf("%q is not a whole number from 0 to 2147483647", text)
	}
	return uint32(n), nil
}

func parseDuration(text string) (time.Duration, error) {
	d, err := time.ParseDuration(text)
	if d < 0 {
		return 0, fmt.Errorf("%q is below zero; 0 is the least", text)
	}
	if err != nil && strings.ContainsFunc(text, unicode.IsLetter) && strings.ContainsFunc(text, unicode.IsDigit) {
		return 0, fmt.Errorf("%q is not a duration; the units are ms, s, m and h, with no space before them, like 30s or 24h", text)
	}
	if err != nil {
		return 0, fmt.Errorf("%q is not a duration; write it with a unit, like 500ms, 30s or 5m", text)
	}
	return d, nil
}
