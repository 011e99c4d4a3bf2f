package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/dustin/go-humanize/english"

	"github.com/amqp-gw/amqp-gw/internal/textfile"
	"github.com/amqp-gw/amqp-gw/policy"
)

type policyCommand struct {
	Check   policyCheckCommand   `cmd:"" help:"Validate a policy file, and run its tests."`
	Explain policyExplainCommand `cmd:"" help:"Print the decision about a client and a link or request, and the rule behind it. Exits 1 on a refusal."`
}

type policyOptions struct {
	Path    string `arg:"" optional:"" name:"file" help:"The policy file (default: AMQP_GW_POLICY_FILE)."`
	File    string `placeholder:"FILE" help:"The policy file, in place of the argument."`
	Dialect string `env:"AMQP_GW_UPSTREAM_DIALECT" placeholder:"NAME" help:"How the broker reads addresses (default: plain)."`
	JSON    bool   `help:"Print the result as JSON."`
}

func dialectHelp() string {
	return "The dialects are " + english.WordSeries(policy.DialectNames(), "and") + "."
}

func (*policyCheckCommand) Help() string   { return dialectHelp() }
func (*policyExplainCommand) Help() string { return dialectHelp() }

// resolve returns the file's path and the dialect.
func (o *policyOptions) resolve() (path string, dialect policy.Dialect, err error) {
	if o.Path != "" && o.File != "" {
		return "", 0, usageError("give the policy file as an argument or with --file, not both")
	}
	path = cmp.Or(o.Path, o.File, os.Getenv("AMQP_GW_POLICY_FILE"))
	if path == "" {
		return "", 0, usageError("name a policy file, or set AMQP_GW_POLICY_FILE")
	}
	if dialect, err = policy.ParseDialect(cmp.Or(o.Dialect, policy.Plain.String())); err != nil {
		return "", 0, usageError(err.Error())
	}
	return path, dialect, nil
}

func loadPolicy(path string, dialect policy.Dialect) (*policy.Policy, error) {
	rules, err := policy.Load(path)
	if err != nil {
		return nil, err
	}
	if err := rules.Check(dialect); err != nil {
		return nil, textfile.Blame(path, err)
	}
	return rules, nil
}

type policyCheckCommand struct {
	Options policyOptions `embed:""`
	strictFlag
}

func (c *policyCheckCommand) Run() error {
	path, dialect, err := c.Options.resolve()
	if err != nil {
		return err
	}
	result := struct {
		Valid    bool     `json:"valid"`
		Rules    int      `json:"rules"`
		Tests    int      `json:"tests,omitempty"`
		Problems []string `json:"problems,omitempty"`
		Warnings []string `json:"warnings,omitempty"`
	}{}
	rules, err := loadPolicy(path, dialect)
	if err == nil {
		result.Rules, result.Tests, result.Warnings = rules.Len(), rules.Tests(), rules.Warnings(dialect)
		if c.Options.Dialect == "" {
			result.Warnings = append(result.Warnings, rules.WarningsWithoutDialect()...)
		}
		if err = rules.RunTests(dialect); err != nil {
			err = textfile.Blame(path, err)
		}
		err = errors.Join(err, c.judge(result.Warnings))
	}
	if result.Valid = err == nil; err != nil {
		result.Problems = strings.Split(err.Error(), "\n")
	}
	if c.Options.JSON {
		return errors.Join(err, jsonOutput().Encode(result))
	}
	printWarnings(result.Warnings)
	switch {
	case err != nil:
		return err
	case result.Rules == 0:
		fmt.Printf("%s: valid, but with no rules it refuses every client\n", printable(path))
	case result.Tests > 0:
		fmt.Printf("%s: valid, %s, %s\n", printable(path), english.Plural(result.Rules, "rule", ""), english.Plural(result.Tests, "test", ""))
	default:
		fmt.Printf("%s: valid, %s\n", printable(path), english.Plural(result.Rules, "rule", ""))
	}
	return nil
}
