package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/config/setting"
)

// routeFlag lets a command work on the same files as the gateway that has the same environment.
type routeFlag struct {
	Route string `placeholder:"NAME" help:"The route in AMQP_GW_CONFIG whose settings to use. Needed only where routes differ."`
}

// chooseRoute returns the settings of the route that --route names. Without the flag it returns the top
// level if the environment names the file, and otherwise a route that has the file, unless such routes differ.
//
// Uses are the settings that the command reads, its file first, and values returns them for comparison.
// A problem with any other setting is only a warning, since the command's user may be unable to read the gateway's secrets.
// If no route has the file, the result has none either.
func (f routeFlag) chooseRoute(values func(config.Route) string, uses ...setting.Name) (config.Route, error) {
	settings, loadErr := config.Load(os.Environ())
	chosen, err := f.among(settings, values, uses[0])
	if loadErr == nil {
		return chosen, err
	}
	problems := strings.Split(loadErr.Error(), "\n")
	isUsed := func(problem string) bool {
		return slices.ContainsFunc(uses, func(name setting.Name) bool { return strings.HasPrefix(problem, chosen.Origin.Name(name)+": ") })
	}
	switch {
	case slices.ContainsFunc(problems, isUsed):
		return config.Route{}, loadErr
	case settings.File == "":
	case err != nil || !chosen.Origin.Given(uses[0]): // The problem may have hidden the route or its file.
		return config.Route{}, errors.Join(loadErr, err)
	default:
		printWarnings(problems)
	}
	return chosen, err
}

func (f routeFlag) among(settings *config.Config, values func(config.Route) string, file setting.Name) (config.Route, error) {
	routes := settings.AllRoutes()
	if f.Route != "" {
		i := slices.IndexFunc(routes, func(r config.Route) bool { return r.Name == f.Route })
		if i < 0 {
			return config.Route{}, usageError(fmt.Sprintf("no route is called %q; the settings have %s", f.Route, routeNames(routes)))
		}
		return routes[i], nil
	}
	routes = slices.DeleteFunc(routes, func(r config.Route) bool { return !r.Origin.Given(file) })
	switch {
	case len(routes) == 0 || os.Getenv(config.Prefix+file.String()) != "":
		return settings.Route, nil
	case slices.ContainsFunc(routes, func(r config.Route) bool { return values(r) != values(routes[0]) }):
		return config.Route{}, usageError("the routes " + routeNames(routes) + " differ; choose one with --route")
	}
	return routes[0], nil
}

func routeNames(routes []config.Route) string {
	var names []string
	for _, r := range routes {
		names = append(names, r.Name)
	}
	return strings.Join(names, ", ")
}
