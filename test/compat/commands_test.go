//go:build unix

package compat

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// observeCommands walks the help pages.
func observeCommands(t *testing.T, _ release) facts {
	f := facts{}
	for pending := []string{""}; len(pending) > 0; pending = pending[1:] {
		help := succeed(t, nil, "", append(strings.Fields(pending[0]), "--help")...)
		pending = append(pending, f.addHelp(strings.TrimSpace("amqp-gw "+pending[0]), help)...)
	}
	return f
}

var (
	commandLine  = regexp.MustCompile(`(?m)^  ([a-z][a-z0-9-]*(?: [a-z][a-z0-9-]*)*)(?:  | \(|$)`)
	flagLine     = regexp.MustCompile(`(?m)^  (?:(-\w), |    )?--(\[no-\])?([a-z0-9-]+)(=?)`)
	flagVariable = regexp.MustCompile(`\$AMQP_GW_\w+`)
	argument     = regexp.MustCompile(`(\[?)<[^>]+>( \.\.\.)?`)
)

// addHelp adds the ways to call a command that its help page shows, and returns its subcommands.
func (f facts) addHelp(command, help string) (subcommands []string) {
	f.add(command)
	help, list, _ := strings.Cut(help, "\nCommands:\n")
	for _, match := range commandLine.FindAllStringSubmatch(list, -1) {
		subcommands = append(subcommands, match[1])
	}
	usage, _, _ := strings.Cut(help, "\n")
	required := []string{}
	for word := range strings.FieldsSeq(usage) {
		if name, _, _ := strings.Cut(word, "="); strings.HasPrefix(name, "--") {
			required = append(required, name)
		}
	}
	// A script breaks when a flag becomes required, as it does when one goes.
	slices.Sort(required)
	f.add(command, "requires the flags", fmt.Sprint(required))
	for _, match := range flagLine.FindAllStringSubmatch(help, -1) {
		short, negatable, name, equals := match[1], match[2] != "", match[3], match[4]
		f.add(command, "--"+name+equals)
		if short != "" {
			f.add(command, short, "is", "--"+name)
		}
		if negatable {
			f.add(command, "--no-"+name)
		}
	}
	for _, variable := range flagVariable.FindAllString(help, -1) {
		f.add(command, "reads", variable)
	}
	if subcommands == nil {
		f.addArguments(command, usage)
	}
	return subcommands
}

// addArguments adds each number of arguments that the usage line allows.
func (f facts) addArguments(command, usage string) {
	arguments := argument.FindAllStringSubmatch(usage, -1)
	for i, match := range arguments {
		if optional := match[1] != ""; optional {
			f.add(command, "takes arguments:", fmt.Sprint(i))
		}
		if repeats := match[2] != ""; repeats {
			f.add(command, "takes arguments: more")
		}
	}
	f.add(command, "takes arguments:", fmt.Sprint(len(arguments)))
}
