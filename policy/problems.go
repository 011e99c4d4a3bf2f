package policy

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/amqp-gw/amqp-gw/internal/yamlfile"
)

const maxProblemsShown = 100

type problem struct {
	line int
	text string
}

type problems []problem

// add drops a repeat, as each alias makes of its anchor's problems.
func (p *problems) add(line int, text string) {
	if len(*p) <= maxProblemsShown && !slices.Contains(*p, problem{line, text}) {
		*p = append(*p, problem{line, text})
	}
}

// err returns the problems in the file's order, one a line, or nil.
func (p problems) err() error {
	sorted := slices.Clone(p)
	slices.SortStableFunc(sorted, func(a, b problem) int { return cmp.Compare(a.line, b.line) })
	var errs []error
	for _, one := range sorted {
		errs = append(errs, fmt.Errorf("line %d: %s", one.line, one.text))
	}
	if len(errs) > maxProblemsShown {
		errs[maxProblemsShown] = errors.New("and more problems")
	}
	return errors.Join(errs...)
}

// suggest names the nearest of the known words, or all of them if none is near.
func suggest(word string, known []string) string {
	if nearest, edits := yamlfile.Nearest(word, known); edits <= max(2, len(nearest)/3) {
		return "did you mean " + quote(nearest) + "?"
	}
	return "use " + strings.Join(known, ", ")
}
