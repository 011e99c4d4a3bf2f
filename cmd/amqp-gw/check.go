package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/gateway"
	"github.com/amqp-gw/amqp-gw/internal/sacred"
	"github.com/amqp-gw/amqp-gw/internal/sacred/store"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

type checkCommand struct {
	JSON bool `help:"Print the result as JSON."`
}

type checkResult struct {
	OK       bool     `json:"ok"`
	Problems []string `json:"problems,omitempty"`
	gateway.Summary
	Sacred *sacredSummary `json:"sacred_server,omitempty"`
}

type sacredSummary struct {
	Listen    string `json:"listen"`
	Signup    string `json:"signup"`
	Encrypted bool   `json:"encrypted"`
}

func (c checkCommand) Run(ctx context.Context) error {
	result := check(ctx)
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
	if len(result.Listeners) > 0 {
		fmt.Println("listen:", strings.Join(result.Listeners, ", "))
	}
	for _, r := range result.Routes {
		fmt.Println(printable(describeRoute(r)))
	}
	if s := result.Sacred; s != nil {
		fmt.Printf("SACRED server: %s (signup: %s; encrypted store: %t)\n", printable(s.Listen), s.Signup, s.Encrypted)
	}
	fmt.Println("ok")
	return nil
}

// check takes settings with a store for a SACRED server's and, if they have an upstream, for a gateway's too.
func check(ctx context.Context) (result checkResult) {
	settings, err := config.Load(os.Environ())
	result.note(err)
	result.Warnings = settings.Warnings
	hasStore := settings.Origin.Given("SACRED_STORE")
	if !hasStore || settings.Origin.Given("UPSTREAM") || len(settings.Routes) > 0 {
		result.Summary, err = gateway.Check(settings)
		result.note(err)
	}
	if hasStore {
		result.checkSacredServer(ctx, settings)
	}
	result.OK = len(result.Problems) == 0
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

func (r *checkResult) checkSacredServer(ctx context.Context, settings *config.Config) {
	server := settings.SacredServer
	r.Sacred = &sacredSummary{server.Listen, server.Signup, server.StoreKey != ""}
	r.note(settings.ValidateSacredServer())
	r.note(settings.Origin.Problem("SACRED_REALM", sacred.CheckName("the realm", cmp.Or(settings.Sacred.Realm, sacred.DefaultRealm))))

	tlsConfig, err := loadSacredTLS(settings, zap.NewNop())
	if r.note(err); err == nil && len(r.Routes) == 0 { // a gateway's check has warned already
		for _, certificate := range tlsConfig.Certificates {
			for _, warning := range tlslayer.ExpiryWarnings(certificate, time.Now()) {
				r.Warnings = append(r.Warnings, settings.Origin.Name("TLS_CERT")+": "+warning)
			}
		}
	}

	// With a context that has ended, the location and key are judged, and no connection is ever made.
	ended, cancel := context.WithCancel(ctx)
	cancel()
	if _, err := openSacredStore(ended, settings, nil); !errors.Is(err, context.Canceled) && !errors.Is(err, store.ErrNoStore) {
		r.note(err)
	}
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
