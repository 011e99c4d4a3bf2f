package main

import (
	"os"

	"github.com/alecthomas/kong"

	"github.com/amqp-gw/amqp-gw/internal/config"
)

// settingsFlags put settings into the process's environment, where every command and each reload finds them.
type settingsFlags struct {
	Config  string   `placeholder:"FILE" help:"The settings file, in place of AMQP_GW_CONFIG."`
	EnvFile []string `placeholder:"FILE" sep:"none" help:"Read variables from this file, in lines like NAME=value. Variables that are already set keep their values. May be repeated."`
}

// BeforeReset runs before kong reads the variables that stand for other flags.
func (*settingsFlags) BeforeReset(k *kong.Context) error {
	variables := map[string]string{}
	for _, flag := range k.Flags() {
		paths, _ := k.FlagValue(flag).([]string)
		for i := 0; flag.Name == "env-file" && i < len(paths); i++ {
			if err := config.ReadEnvFile(paths[i], variables); err != nil {
				return failure{err}
			}
		}
		if path, _ := k.FlagValue(flag).(string); flag.Name == "config" && path != "" {
			if err := os.Setenv(config.Prefix+"CONFIG", path); err != nil {
				return err
			}
		}
	}
	for name, value := range variables {
		if os.Getenv(name) == "" {
			if err := os.Setenv(name, value); err != nil {
				return failure{err}
			}
		}
	}
	return nil
}

// A failure is an error that comes up while the command line is parsed, and is not about its usage.
type failure struct{ error }
