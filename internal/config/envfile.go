package config

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/amqp-gw/amqp-gw/internal/textfile"
)

const maxEnvFile = 1 << 20

// Docker, systemd, Compose and shells each read such a file in their own way, and the dotenv libraries expand
// a $ inside a password. So nothing is expanded here, and a value that those would read differently is refused.
var (
	assignment = regexp.MustCompile(`^(?:export\s+)?([A-Za-z_]\w*)\s*=\s*(.*)$`)
	inQuotes   = regexp.MustCompile(`^(?:'([^']*)'|"([^"]*)")(?:\s+#.*)?$`)
	expands    = regexp.MustCompile("\\$[{(]|[\\\\`]")
	comments   = regexp.MustCompile(`\s#`)
)

// ReadEnvFile adds the lines NAME=value of a file to variables. No error repeats a value, which may be a secret.
func ReadEnvFile(path string, variables map[string]string) error {
	text, err := textfile.Read(path, maxEnvFile)
	if err != nil {
		return err
	}
	var problems []error
	for i, line := range strings.Split(text, "\n") {
		if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
			continue
		}
		match := assignment.FindStringSubmatch(line)
		if match == nil {
			problems = append(problems, fmt.Errorf("%s:%d: expected NAME=value", path, i+1))
		} else if variables[match[1]], err = envValue(match[2]); err != nil {
			problems = append(problems, fmt.Errorf("%s:%d: %s %w", path, i+1, match[1], err))
		}
	}
	return errors.Join(problems...)
}

func envValue(written string) (string, error) {
	value, quoted := written, inQuotes.FindStringSubmatch(written)
	switch {
	case quoted != nil && written[0] == '\'':
		return quoted[1], nil
	case quoted != nil:
		value = quoted[2]
	case strings.IndexAny(written, `'"`) == 0:
		return "", errors.New("must end on its line, with the quote that it starts with")
	case comments.MatchString(written):
		return "", errors.New("has a # that could start a comment; put the value in single quotes")
	}
	if expands.MatchString(value) {
		return "", errors.New("has an escape or a substitution, and nothing is expanded here; write the value out, in single quotes")
	}
	return value, nil
}
