package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/dustin/go-humanize/english"

	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/config/setting"
	"github.com/amqp-gw/amqp-gw/internal/textfile"
	"github.com/amqp-gw/amqp-gw/policy"
)

type policyCommand struct {
	Check   policyCheckCommand   `cmd:"" help:"Validate a policy file, and run its tests."`
	Explain policyExplainCommand `cmd:"" help:"Show whether the policy authorizes a client, link or request, and which rule decides. Exits 1 on a refusal."`
	Suggest policySuggestCommand `cmd:"" help:"Print a policy that allows what the gateway's logs show, and no more."`
	Preview policyPreviewCommand `cmd:"" help:"Show which open connections of the running gateway a new policy would affect. Exits 1 if it would refuse anything."`
}

type policyOptions struct {
	Path    string `arg:"" optional:"" name:"file" help:"The policy file (default: AMQP_GW_POLICY_FILE)."`
	File    string `placeholder:"FILE" help:"The policy file, in place of the argument."`
	Dialect string `placeholder:"NAME" help:"How the broker reads addresses (default: plain), in place of the gateway's setting ($AMQP_GW_UPSTREAM_DIALECT)."`
	routeFlag
	JSON bool `help:"Print the result as JSON."`

	vhost string // that the route pins
}

func dialectHelp() string {
	return "The dialects are " + english.WordSeries(policy.DialectNames(), "and") + "."
}

func (*policyCheckCommand) Help() string   { return dialectHelp() }
func (*policyExplainCommand) Help() string { return dialectHelp() }

// resolve returns the file's path and the dialect. What the command line leaves out comes from the gateway's settings.
func (o *policyOptions) resolve() (path string, dialect policy.Dialect, err error) {
	if o.Path != "" && o.File != "" {
		return "", 0, usageError("give the policy file as an argument or with --file, not both")
	}
	if path = cmp.Or(o.Path, o.File); path == "" || o.Dialect == "" || o.Route != "" {
		route, err := o.settings(path)
		if err != nil {
			return "", 0, err
		}
		path, o.Dialect, o.vhost = cmp.Or(path, string(route.PolicyFile)), cmp.Or(o.Dialect, string(route.Upstream.Dialect)), route.Upstream.Vhost
	}
	if path == "" {
		return "", 0, usageError("name a policy file, or set AMQP_GW_POLICY_FILE")
	}
	if dialect, err = policy.ParseDialect(cmp.Or(o.Dialect, policy.Plain.String())); err != nil {
		return "", 0, usageError(err.Error())
	}
	return path, dialect, nil
}

// settings returns those of the route in question. A file that is no route's policy yet takes only a dialect from them.
func (o *policyOptions) settings(path string) (config.Route, error) {
	if path != "" {
		settings, _ := config.Load(os.Environ()) // chooseRoute reports what is wrong.
		isOther := func(r config.Route) bool { return !sameFile(string(r.PolicyFile), path) }
		if users := slices.DeleteFunc(settings.AllRoutes(), isOther); o.Route == "" && len(users) == 1 {
			o.Route = users[0].Name
		}
		return o.chooseRoute(func(r config.Route) string { return string(r.Upstream.Dialect) }, setting.UpstreamDialect)
	}
	return o.chooseRoute(func(r config.Route) string {
		return fmt.Sprintf("%q %q %q", r.PolicyFile, r.Upstream.Dialect, r.Upstream.Vhost)
	}, setting.PolicyFile, setting.UpstreamDialect)
}

func sameFile(a, b string) bool {
	first, errA := os.Stat(a)
	second, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(first, second)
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
