package config

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/caarlos0/env/v11"

	"github.com/amqp-gw/amqp-gw/internal/config/setting"
	"github.com/amqp-gw/amqp-gw/internal/textfile"
)

// Load reads the settings from environ, as os.Environ returns it, and from the YAML file
// that it names. Beside an error, which lists every problem, it still returns what could be
// read, so that the caller can go on to find the remaining problems in the same run.
func Load(environ []string) (*Config, error) {
	l := &loader{}
	top, unknown := readEnvironment(environ)
	l.judgeQuotes(top)
	var routes []routeEntries
	var overrides []string
	if file, given := top["CONFIG"]; given {
		for _, name := range slices.Sorted(maps.Keys(top)) {
			if name != "CONFIG" {
				overrides = append(overrides, top[name].where)
			}
		}
		var fromFile map[string]entry
		fromFile, routes = l.readYAML(file)
		top = override(fromFile, top)
	}
	for _, variable := range unknown {
		l.judgeUnknown(variable, top)
	}
	l.warnOfHostBits(top)

	c := &Config{Overrides: overrides}
	decode(l, c, top)
	c.Name, c.Origin = DefaultRoute, Origin{given: top}
	l.decodeIssuers(&c.Route)
	c.applyDefaults()
	variables := env.ToMap(environ)
	if folders := filepath.SplitList(variables["STATE_DIRECTORY"]); len(folders) > 0 {
		c.StateDirectory = folders[0]
	}
	c.applyACMEDefaults(variables)
	c.Admin.Token = Secret(strings.TrimSpace(string(c.Admin.Token))) // as HTTP does to a header
	for _, written := range routes {
		var route Route
		decode(l, &route, written.origin.given)
		route.Name, route.Hostnames, route.Origin = written.name, written.hostnames, written.origin
		l.decodeIssuers(&route)
		route.applyDefaults()
		if !route.Origin.Given(setting.TLSMinVersion) {
			route.TLS.MinVersion = c.TLS.MinVersion
		}
		c.Routes = append(c.Routes, route)
	}
	slices.Sort(l.files)
	c.Warnings, c.Files = l.warnings, slices.Compact(l.files)
	return c, errors.Join(l.problems...)
}

type loader struct {
	problems []error
	warnings []string
	files    []string
}

func (l *loader) problem(where, message string) {
	l.problems = append(l.problems, errors.New(where+": "+message))
}

// override lays the environment over the file. Either form of a secret replaces both.
func override(file, environment map[string]entry) map[string]entry {
	merged := map[string]entry{}
	maps.Copy(merged, file)
	for name := range environment {
		if secret := secretOf(name); allSettings[secret].secret {
			delete(merged, secret)
			delete(merged, secret+fileSuffix)
		}
	}
	maps.Copy(merged, environment)
	return merged
}

// pastedPEM matches PEM as it stands, or in the base64 of a Kubernetes secret.
var pastedPEM = regexp.MustCompile(`-----BEGIN |^LS0tLS1CRUdJTi`)

// text returns a setting's value in the form that the parser takes, and notes the files it names.
func (l *loader) text(name string, e entry) (string, error) {
	kind := allSettings[name]
	items := slices.Clone(e.items)
	// A later error would show the path, which here may be a private key.
	if kind.path && pastedPEM.MatchString(strings.Join(items, "")) {
		return "", errors.New("holds the content of a PEM file; save that in a file, and give its path")
	}
	if kind.list {
		items = splitList(items)
	}
	for i, item := range items {
		if kind.list || !kind.secret {
			item = strings.TrimSpace(item)
		}
		if kind.path && item != "" {
			if !filepath.IsAbs(item) {
				item = filepath.Join(e.folder, item)
			}
			if kind.watched {
				l.files = append(l.files, item)
			}
		}
		if len(kind.oneOf) > 0 {
			if item = strings.ToLower(item); !slices.Contains(kind.oneOf, item) {
				return "", fmt.Errorf("%q is not one of %s", item, strings.Join(kind.oneOf, ", "))
			}
		}
		items[i] = item
	}
	if items = slices.DeleteFunc(items, func(item string) bool { return item == "" }); len(items) == 0 {
		return "", errors.New("has no value; give one, or leave the setting out")
	}
	return strings.Join(items, ","), nil
}

func splitList(items []string) []string {
	return strings.FieldsFunc(strings.Join(items, ","), func(r rune) bool { return r == ',' || r == '\n' })
}

// readSecretFiles turns each X_FILE among entries into X.
func (l *loader) readSecretFiles(entries map[string]entry) {
	for _, name := range slices.Sorted(maps.Keys(entries)) {
		secret, isFile := strings.CutSuffix(name, fileSuffix)
		if !isFile || !allSettings[secret].secret {
			continue
		}
		e := entries[name]
		delete(entries, name)
		if other, both := entries[secret]; both {
			l.problem(e.where, other.where+" is set too; keep one of the two")
			continue
		}
		if e.broken {
			entries[secret] = e
			continue
		}
		content, err := l.text(name, e)
		if err == nil {
			content, err = readSecretFile(content)
		}
		if err != nil {
			l.problem(e.where, err.Error())
		} else if !allSettings[secret].list && content != strings.TrimSpace(content) {
			l.warnings = append(l.warnings, e.where+": the file starts or ends with white space, which counts as part of the secret")
		}
		entries[secret] = entry{items: []string{content}, where: e.where, broken: err != nil, quoted: isQuoted(content)}
	}
}

// readSecretFile does not quote a path that leads nowhere: it may be the secret itself.
func readSecretFile(path string) (string, error) {
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrPermission) {
		return "", fmt.Errorf("%w; let this process enter the file's folder", errors.Unwrap(err))
	} else if err != nil {
		return "", fmt.Errorf("%w; give the path of a file that holds the secret", errors.Unwrap(err))
	}
	return textfile.ReadSecret(path)
}
