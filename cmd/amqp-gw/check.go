package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/gateway"
)

type checkCommand struct {
	JSON bool `help:"Print the result as JSON."`
}

func (c checkCommand) Run() error {
	settings, loadErr := config.Load(os.Environ())
	summary, err := gateway.Check(settings)
	err = errors.Join(loadErr, err)
	if c.JSON {
		result := struct {
			OK       bool     `json:"ok"`
			Problems []string `json:"problems,omitempty"`
			gateway.Summary
		}{OK: err == nil, Summary: summary}
		if err != nil {
			result.Problems = strings.Split(err.Error(), "\n")
		}
		return errors.Join(err, json.NewEncoder(os.Stdout).Encode(result))
	}
	printWarnings(summary.Warnings)
	if err != nil {
		return err
	}
	fmt.Println("listen:", strings.Join(summary.Listeners, ", "))
	for _, r := range summary.Routes {
		fmt.Println(printable(describeRoute(r)))
	}
	fmt.Println("ok")
	return nil
}

func describeRoute(r gateway.RouteSummary) string {
	name, policy := r.Name, "no policy"
	if len(r.Hostnames) > 0 {
		name += " (" + strings.Join(r.Hostnames, ", ") + ")"
	}
	if r.Rules > 0 {
		policy = fmt.Sprintf("policy rules: %d", r.Rules)
	}
	return fmt.Sprintf("route %s: %s -> %s (login: %s; %s)", name, strings.Join(r.Mechanisms, ", "), strings.Join(r.Upstreams, ", "), r.Login, policy)
}

func printWarnings(warnings []string) {
	for _, warning := range warnings {
		fmt.Fprintln(os.Stderr, "warning:", printable(warning))
	}
}
