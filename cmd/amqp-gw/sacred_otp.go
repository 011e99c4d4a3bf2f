package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/amqp-gw/amqp-gw/internal/beep"
	"github.com/amqp-gw/amqp-gw/internal/beep/otp"
	"github.com/amqp-gw/amqp-gw/internal/sacred"
)

type sacredOTPCommand struct {
	Init   sacredOTPInitCommand   `cmd:"" help:"Begin a new sequence of one-time passwords. Your password stays."`
	Calc   sacredOTPCalcCommand   `cmd:"" help:"Answer a challenge, without the network."`
	Remove sacredOTPRemoveCommand `cmd:"" help:"End your one-time passwords."`
}

type sacredOTPInitCommand struct {
	sacredLoginFlags
	PassphraseFile string `placeholder:"FILE" help:"Read the new pass phrase from this file, not from a prompt or the next line of standard input."`
	Algorithm      string `enum:"sha1,md5" default:"sha1" help:"The hash: sha1 or md5."`
	Count          int    `default:"498" help:"How many logins the sequence is good for."`
}

func (c *sacredOTPInitCommand) Run(ctx context.Context) error {
	if c.Count < 1 || c.Count >= otp.MaxSequence {
		return usageError(fmt.Sprintf("--count must be from 1 to %d", otp.MaxSequence-1))
	}
	password, err := c.password(ctx)
	if err != nil {
		return err
	}
	params := otp.NewParams()
	params.Algorithm, params.Sequence = otp.Algorithm(c.Algorithm), c.Count+1
	state, err := readNewSequence(ctx, params, c.User, c.PassphraseFile)
	if err != nil {
		return err
	}
	err = c.loggedInWith(ctx, password, func(ctx context.Context, client *sacred.Client) error { return client.BeginOTP(ctx, *state) })
	if err == nil {
		params.Sequence--
		_, err = fmt.Printf("Began one-time passwords for %q. The first challenge is:\n%s\n", c.User, params.Challenge())
	}
	return err
}

func readNewSequence(ctx context.Context, params otp.Params, user, file string) (*otp.State, error) {
	passphrase, err := readNewPassword(ctx, "New pass phrase for "+printable(user), file)
	if err != nil {
		return nil, err
	}
	state, err := otp.NewState(params, passphrase)
	return &state, err
}

type sacredOTPRemoveCommand struct{ sacredLoginFlags }

func (c *sacredOTPRemoveCommand) Run(ctx context.Context) error {
	if c.OTP || c.OTPAsk {
		return usageError("log in with the password or a certificate, to show that you can still log in once the one-time passwords are removed")
	}
	err := c.loggedIn(ctx, func(ctx context.Context, client *sacred.Client) error { return client.EndOTP(ctx) })
	return reportDone(err, "Ended the one-time passwords of %q.", c.User)
}

type sacredOTPCalcCommand struct {
	Challenge      []string `arg:"" help:"Such as: otp-sha1 498 ke123456"`
	PassphraseFile string   `placeholder:"FILE" help:"Read the pass phrase from this file, not from a prompt or standard input."`
	Hex            bool     `help:"Print 16 hexadecimal digits in place of six words."`
	Count          int      `default:"1" help:"Print this many, each after its number, in the order in which they are asked for."`
}

func (c *sacredOTPCalcCommand) Run(ctx context.Context) error {
	params, err := otp.ParseChallenge(strings.Join(c.Challenge, " "))
	if err != nil {
		return usageError(err.Error())
	}
	if c.Count < 1 || c.Count > params.Sequence {
		return usageError(fmt.Sprintf("--count must be from 1 to %d, the number of passwords left", params.Sequence))
	}
	passphrase, err := readPassword(ctx, "Pass phrase", c.PassphraseFile)
	if err != nil {
		return err
	}
	format := otp.Words
	if c.Hex {
		format = otp.Hex
	}
	for range c.Count {
		password, err := params.Compute(passphrase)
		if err != nil {
			return err
		}
		if c.Count > 1 {
			fmt.Printf("%d: ", params.Sequence)
		}
		if _, err := fmt.Println(format.Encode(password)); err != nil {
			return err
		}
		params.Sequence--
	}
	return nil
}

const fewPasswords = 10

func (f *sacredLoginFlags) logInByOTP(ctx context.Context, client *sacred.Client, passphrase string) error {
	var left int
	err := client.LoginOTP(ctx, f.User, func(challenge otp.Params) (string, error) {
		if left = challenge.Sequence - 1; f.OTPAsk {
			return askOneTimePassword(ctx, challenge, f.PasswordFile)
		}
		return otp.Passphrase(passphrase)(challenge)
	})
	switch {
	case sacred.Code(err) == beep.CodeAuthInsufficient:
		return fmt.Errorf("%w\nRun `amqp-gw sacred otp init` with the password or a certificate, or ask the operator for `accounts reset --otp`", err)
	case f.OTPAsk && errors.Is(err, sacred.ErrUnreachable):
		return fmt.Errorf("%w\nA server waits only seconds, but its challenge stays the same: compute the answer, then try again", err)
	case err == nil && left < fewPasswords:
		fmt.Fprintf(os.Stderr, "warning: this sequence has %d one-time passwords left; `amqp-gw sacred otp init` begins a new one\n", left)
	}
	return err
}

// askOneTimePassword returns the answer in the extended syntax, which RFC 2444 section 3 asks for.
func askOneTimePassword(ctx context.Context, challenge otp.Params, file string) (string, error) {
	fmt.Fprintln(os.Stderr, challenge.Challenge())
	answer, err := readPassword(ctx, "One-time password", file)
	switch {
	case strings.Contains(answer, ":"):
		return answer, err
	case len(strings.Fields(answer)) == 6:
		return string(otp.Words) + ":" + answer, err
	}
	return string(otp.Hex) + ":" + answer, err
}
