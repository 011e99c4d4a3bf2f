package main

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/term"

	"github.com/amqp-gw/amqp-gw/internal/suggest"
)

type policySuggestCommand struct {
	Logs  []string `arg:"" optional:"" name:"log" help:"The gateway's JSON logs, also as kubectl logs or journalctl print them (default: standard input, which - names too)."`
	Route string   `placeholder:"NAME" help:"The route whose policy to suggest. Needed only where the log has several."`
}

func (c *policySuggestCommand) Run() error {
	if len(c.Logs) == 0 {
		if term.IsTerminal(int(os.Stdin.Fd())) {
			return usageError("name a log, or pipe one in")
		}
		c.Logs = []string{"-"}
	}
	var seen suggest.Seen
	for _, path := range c.Logs {
		if err := readLog(&seen, path); err != nil {
			return err
		}
	}
	text, warnings, err := seen.Policy(c.Route)
	if errors.Is(err, suggest.ErrWhichRoute) {
		return usageError(err.Error() + "; choose one with --route")
	} else if err != nil {
		return err
	}
	defer printWarnings(warnings)
	_, err = fmt.Print(text)
	return err
}

func readLog(seen *suggest.Seen, path string) (err error) {
	file := os.Stdin
	if path != "-" {
		if file, err = os.Open(path); err != nil {
			return err
		}
		defer file.Close()
	}
	if err := seen.Read(file); err != nil {
		return fmt.Errorf("%s: %w", file.Name(), err)
	}
	return nil
}
