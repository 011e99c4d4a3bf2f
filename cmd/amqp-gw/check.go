package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/config/setting"
	"github.com/amqp-gw/amqp-gw/internal/loader"
	"github.com/amqp-gw/amqp-gw/internal/route"
	"github.com/amqp-gw/amqp-gw/internal/sacred"
	"github.com/amqp-gw/amqp-gw/internal/textfile"
)

type checkCommand struct {
	JSON bool `help:"Print the result as JSON."`
	strictFlag
}

type strictFlag struct {
	Strict bool `help:"Fail if there is a warning."`
}

func (f strictFlag) judge(warnings []string) error {
	if f.Strict && len(warnings) > 0 {
		return errors.New("--strict allows no warnings")
	}
	return nil
}

type checkResult struct {
	OK       bool     `json:"ok"`
	Problems []string `json:"problems,omitempty"`
	// Overrides is no warning, because many set-ups mean it and run with --strict.
	Overrides []string `json:"overrides,omitempty"`
	route.Summary
	Sacred *sacredSummary `json:"sacred_server,omitempty"`
}

type sacredSummary struct {
	Listen    string `json:"listen"`
	Signup    string `json:"signup"`
	Encrypted bool   `json:"encrypted"`
}

func (c checkCommand) Run() error {
	result := check()
	result.note(c.judge(result.Warnings))
	result.OK = len(result.Problems) == 0
	var err error
	if !result.OK {
		err = errors.New(strings.Join(result.Problems, "\n"))
	}
	if c.JSON {
		return errors.Join(err, jsonOutput().Encode(result))
	}
	printWarnings(result.Warnings)
	if err != nil {
		return err
	}
	if len(result.Overrides) > 0 {
		fmt.Println("variables that override the file:", printable(strings.Join(result.Overrides, ", ")))
	}
	if len(result.Listeners) > 0 {
		fmt.Println("listen:", strings.Join(result.Listeners, ", "))
	}
	if a := result.ACME; a != nil {
		fmt.Println(printable(fmt.Sprintf("ACME: %s from %s (HTTP-01: %s; TLS-ALPN-01: %s; storage: %s)",
			strings.Join(a.Hosts, ", "), a.Directory, a.HTTPListen, a.TLSListen, a.Storage)))
	}
	for _, r := range result.Routes {
		fmt.Println(printable(describeRoute(r)))
		fmt.Println("  identity sources:", cmp.Or(strings.Join(r.Sources, ", "), "none"))
	}
	if s := result.Sacred; s != nil {
		fmt.Printf("SACRED server: %s (signup: %s; encrypted store: %t)\n", printable(s.Listen), s.Signup, s.Encrypted)
	}
	fmt.Println("ok")
	return nil
}

// check takes settings with a store for a SACRED server's and, if they have an upstream, for a gateway's too.
func check() (result checkResult) {
	settings, err := config.Load(os.Environ())
	result.note(err)
	result.Warnings, result.Overrides = settings.Warnings, settings.Overrides
	hasStore := settings.Origin.Given(setting.SacredStore)
	if !hasStore || settings.Origin.Given(setting.Upstream) || len(settings.Routes) > 0 {
		result.Summary, err = route.Check(settings)
		result.note(err)
	}
	if hasStore {
		result.checkSacredServer(settings)
	}
	for _, path := range textfile.OnlyForRoot(string(settings.File), settings.Files) {
		result.Warnings = append(result.Warnings, path+": only root can read it, and the settings file belongs to a service's group; "+
			"give it that group and the mode 640")
	}
	return result
}

// note lists once what both servers find.
func (r *checkResult) note(err error) {
	if err == nil {
		return
	}
	for problem := range strings.SplitSeq(err.Error(), "\n") {
		if !slices.Contains(r.Problems, problem) {
			r.Problems = append(r.Problems, problem)
		}
	}
}

func (r *checkResult) checkSacredServer(settings *config.Config) {
	server := settings.SacredServer
	r.Sacred = &sacredSummary{server.Listen, server.Signup, server.StoreKey != ""}
	r.note(settings.ValidateSacredServer())
	r.note(settings.Origin.Problem(setting.SacredRealm, sacred.CheckName("the realm", cmp.Or(settings.Sacred.Realm, sacred.DefaultRealm))))

	l := loader.Loader{Origin: settings.Origin}
	l.ServerConfig(l.Certificates(settings.TLS), l.Trust(setting.TLSClientCA, settings.TLS.ClientCA, settings.TLS.CRLFiles()...), settings.TLS)
	for _, warning := range l.Warnings {
		if !slices.Contains(r.Warnings, warning) { // A gateway's check may have found it already.
			r.Warnings = append(r.Warnings, warning)
		}
	}
	r.note(l.Err())
	_, err := sacredStoreOptions(settings)
	r.note(err)
}

func describeRoute(r route.Description) string {
	name, policy := r.Name, "no policy"
	if len(r.Hostnames) > 0 {
		name += " (" + strings.Join(r.Hostnames, ", ") + ")"
	}
	if r.Rules > 0 {
		policy = fmt.Sprintf("policy rules: %d", r.Rules)
	}
	return fmt.Sprintf("route %s: %s -> %s (login: %s; %s)", name, strings.Join(r.Mechanisms, ", "), strings.Join(r.Upstreams, ", "), r.Login, policy)
}
