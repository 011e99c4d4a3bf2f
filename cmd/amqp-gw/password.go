package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/term"

	"github.com/amqp-gw/amqp-gw/internal/textfile"
)

const maxPasswordBytes = 64 << 10

// readPassword takes a password from file if one is named, else from a prompt on a
// terminal, else from the next line of standard input.
func readPassword(ctx context.Context, prompt, file string) (string, error) {
	var password string
	var err error
	switch {
	case file != "" && file != "-":
		if password, err = textfile.ReadSecret(file); err == nil && password == "" {
			err = fmt.Errorf("%s: the password is empty", file)
		}
	case stdinIsTerminal():
		password, err = promptHidden(ctx, prompt)
	default:
		password, err = interruptible(ctx, readLine)
	}
	if err == nil && password == "" {
		err = errors.New("the password is empty")
	}
	return password, err
}

// readNewPassword is readPassword that asks twice at a prompt.
func readNewPassword(ctx context.Context, prompt, file string) (string, error) {
	password, err := readPassword(ctx, prompt, file)
	if err != nil || (file != "" && file != "-") || !stdinIsTerminal() {
		return password, err
	}
	again, err := promptHidden(ctx, "Again")
	if err == nil && again != password {
		err = errors.New("the two passwords differ")
	}
	return password, err
}

func stdinIsTerminal() bool { return term.IsTerminal(int(os.Stdin.Fd())) }

func promptHidden(ctx context.Context, prompt string) (string, error) {
	fd := int(os.Stdin.Fd())
	state, err := term.GetState(fd)
	if err != nil {
		return "", err
	}
	fmt.Fprint(os.Stderr, prompt, ": ")
	defer fmt.Fprintln(os.Stderr)
	password, err := interruptible(ctx, func() (string, error) {
		typed, err := term.ReadPassword(fd)
		return string(typed), err
	})
	// An interrupt would otherwise leave the terminal without echo.
	return password, errors.Join(err, term.Restore(fd, state))
}

// readLine reads byte by byte, to leave later lines for the next reader.
func readLine() (string, error) {
	var line []byte
	for next := make([]byte, 1); len(line) <= maxPasswordBytes; line = append(line, next[0]) {
		_, err := io.ReadFull(os.Stdin, next)
		if errors.Is(err, io.EOF) || (err == nil && next[0] == '\n') {
			text, err := textfile.Decode(line)
			if err != nil {
				return "", fmt.Errorf("standard input: %w", err)
			}
			return strings.TrimSuffix(text, "\n"), nil
		}
		if err != nil {
			return "", err
		}
	}
	return "", errors.New("the password on standard input is longer than 64 KiB")
}

func interruptible(ctx context.Context, read func() (string, error)) (string, error) {
	type result struct {
		text string
		err  error
	}
	done := make(chan result, 1)
	go func() {
		text, err := read()
		done <- result{text, err}
	}()
	select {
	case r := <-done:
		return r.text, r.err
	case <-ctx.Done():
		return "", errors.New("interrupted")
	}
}
