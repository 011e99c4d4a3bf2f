// Command amqp-gw is an AMQP 1.0 security gateway and a SACRED credential server.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/alecthomas/kong"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

type commands struct {
	Settings    settingsFlags    `embed:""`
	ShowVersion kong.VersionFlag `name:"version" help:"Print the version."`

	Serve       serveCommand       `cmd:"" help:"Run the gateway."`
	Check       checkCommand       `cmd:"" help:"Validate the settings and the files that they name, without the network."`
	Connections connectionsCommand `cmd:"" help:"List or close the connections of a running gateway."`
	Policy      policyCommand      `cmd:"" help:"Check, explain, suggest or preview a policy."`
	Demo        demoCommand        `cmd:"" help:"Run a gateway before an in-memory queue, with nothing to set up."`
	Probe       probeCommand       `cmd:"" help:"Walk an AMQP endpoint's layers, and show where it fails."`
	Healthcheck healthcheckCommand `cmd:"" help:"Succeed if the server in this container has started and still answers."`
	User        userCommand        `cmd:"" help:"Manage the accounts in a users file."`
	Sacred      sacredCommand      `cmd:"" help:"Run or use a SACRED credential server."`
	Version     versionCommand     `cmd:"" help:"Print the version."`
	Completion  completionCommand  `cmd:"" help:"Print the script with which a shell completes commands and flags."`
	Help        helpCommand        `cmd:"" help:"Show the help for a command."`

	CompleteWords completeWordsCommand `cmd:"" hidden:""`
}

type helpCommand struct {
	Command []string `arg:"" optional:"" help:"The command, such as: policy check."`
}

func (c helpCommand) Run(k *kong.Context) error {
	if _, err := k.Parse(append(c.Command, "--help")); err != nil {
		return usageError(err.Error())
	}
	return nil
}

// usageError is wrong usage that only a command itself can see.
type usageError string

func (e usageError) Error() string { return string(e) }

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal kills
	os.Exit(run(ctx, os.Args[1:]))
}

func run(ctx context.Context, args []string) int {
	parser := kong.Must(&commands{},
		kong.Name("amqp-gw"),
		kong.Description("An AMQP 1.0 security gateway. To try it, run: amqp-gw demo. To set it up, start with: amqp-gw help serve."),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true, NoExpandSubcommands: true}),
		kong.Vars{"version": versionLine()},
		kong.BindTo(ctx, (*context.Context)(nil)),
	)
	if len(args) == 0 {
		args = []string{"--help"}
	}
	command, err := parser.Parse(args)
	if err == nil {
		err = command.Run()
	} else if !errors.As(err, new(failure)) {
		err = usageError(err.Error())
	}
	if err == nil {
		return 0
	}
	fmt.Fprintln(os.Stderr, "amqp-gw:", printableLines(err.Error()))
	if errors.As(err, new(usageError)) {
		fmt.Fprintln(os.Stderr, "Run amqp-gw --help for usage.")
		return exitUsage
	}
	return exitFailure
}
