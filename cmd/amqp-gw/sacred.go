package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/sacred"
	"github.com/amqp-gw/amqp-gw/internal/tlsfail"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

type sacredCommand struct {
	Serve    sacredServeCommand    `cmd:"" help:"Run a SACRED credential server."`
	Invite   sacredInviteCommand   `cmd:"" help:"Print an invitation token, with which a user can create one account."`
	Accounts sacredAccountsCommand `cmd:"" help:"List, lock, unlock, reset or remove the store's accounts."`
	Backup   sacredBackupCommand   `cmd:"" help:"Copy the store to a file, also while servers use it."`
	Restore  sacredRestoreCommand  `cmd:"" help:"Fill a new store from a backup."`

	Info   sacredInfoCommand   `cmd:"" help:"Show a server's realms and whether it accepts new accounts."`
	Create sacredCreateCommand `cmd:"" help:"Create your account."`
	Passwd sacredPasswdCommand `cmd:"" help:"Change your password."`
	Remove sacredRemoveCommand `cmd:"" help:"Remove your account and all its credentials."`
	Put    sacredPutCommand    `cmd:"" help:"Store a file as a credential."`
	Get    sacredGetCommand    `cmd:"" help:"Fetch a credential."`
	List   sacredListCommand   `cmd:"" help:"List your credentials."`
	Delete sacredDeleteCommand `cmd:"" help:"Delete one credential, or all."`
	OTP    sacredOTPCommand    `cmd:"" name:"otp" help:"Set up, compute or remove one-time passwords."`
}

// sacredServerFlags say which server a client command talks to.
type sacredServerFlags struct {
	Server  []string      `env:"AMQP_GW_SACRED" placeholder:"URL" help:"The server, as sacred://host:1118. If you give several, the first that answers is used."`
	CA      string        `env:"AMQP_GW_SACRED_CA" placeholder:"FILE" help:"Verify the server against this CA instead of the system's."`
	Timeout time.Duration `default:"30s" help:"How long to wait for each server."`

	certificate *tls.Certificate // to present, if any
}

// sacredAccountFlags add whose account it uses.
type sacredAccountFlags struct {
	sacredServerFlags
	User         string `short:"u" required:"" placeholder:"NAME" help:"The account's name."`
	Realm        string `env:"AMQP_GW_SACRED_REALM" placeholder:"NAME" help:"The realm; by default the server's first."`
	PasswordFile string `placeholder:"FILE" help:"Read the password from this file, not from a prompt or standard input."`
	OTP          bool   `name:"otp" xor:"login" help:"Use one-time passwords: give their pass phrase in place of the password."`
}

// sacredLoginFlags add the ways to log in that a new account does not have.
type sacredLoginFlags struct {
	sacredAccountFlags
	OTPAsk bool   `name:"otp-ask" xor:"login" help:"Show the challenge, and read one one-time password in place of the password."`
	Cert   string `xor:"login" placeholder:"FILE" help:"Log in with this client certificate: PEM, DER or PKCS #12. An encrypted key's password goes in --password-file."`
	Key    string `placeholder:"FILE" help:"The certificate's key, if it has a file of its own."`
}

type sacredWork func(context.Context, *sacred.Client) error

// Validate lets kong refuse a bad server before anybody types a password.
func (f *sacredServerFlags) Validate() error {
	_, err := f.addresses()
	return err
}

func (f *sacredServerFlags) addresses() ([]string, error) {
	var addresses []string
	for _, server := range f.Server {
		if server = strings.TrimSpace(server); server == "" {
			continue
		}
		if !strings.Contains(server, "://") {
			server = "sacred://" + server
		}
		var endpoint config.Endpoint
		if endpoint.UnmarshalText([]byte(server)) != nil || endpoint.Scheme != "sacred" || endpoint.User != "" {
			return nil, errors.New("write the server like sacred://host:1118, without a user or path")
		}
		addresses = append(addresses, endpoint.Address)
	}
	if len(addresses) == 0 {
		return nil, errors.New("name the server with --server or AMQP_GW_SACRED")
	}
	return addresses, nil
}

// connected runs work on a session with the first server that can be reached.
func (f *sacredServerFlags) connected(ctx context.Context, work sacredWork) error {
	addresses, err := f.addresses()
	if err != nil {
		return err
	}
	var trust *tlslayer.Trust
	if f.CA != "" {
		if trust, err = tlslayer.LoadTrust(f.CA); err != nil {
			return err
		}
	}
	var failures []error
	for _, address := range addresses {
		host, _, _ := net.SplitHostPort(address)
		dialled, err := f.try(ctx, address, tlslayer.ClientConfig(host, trust, f.certificate), work)
		if dialled {
			return err
		}
		if fix := tlsfail.ServerCertificateFix(err, "--ca", "--server"); fix != "" {
			err = fmt.Errorf("%w\n%s", err, strings.ToUpper(fix[:1])+fix[1:])
		}
		failures = append(failures, err)
	}
	return errors.Join(failures...)
}

func (f *sacredServerFlags) try(ctx context.Context, address string, config *tls.Config, work sacredWork) (dialled bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, f.Timeout)
	defer cancel()
	client, err := sacred.Dial(ctx, address, config)
	if err != nil {
		return false, err
	}
	defer client.Close()
	return true, work(ctx, client)
}

// password reads the secret that the login needs before it connects, if it needs one.
func (f *sacredLoginFlags) password(ctx context.Context) (string, error) {
	switch {
	case f.Key != "" && f.Cert == "":
		return "", usageError("--key needs --cert")
	case f.OTPAsk, f.Cert != "" && f.PasswordFile == "":
		return "", nil
	case f.Cert != "":
		return readPassword(ctx, "Password of the key", f.PasswordFile)
	case f.OTP:
		return readPassword(ctx, "Pass phrase for "+printable(f.User), f.PasswordFile)
	}
	return readPassword(ctx, "Password for "+printable(f.User), f.PasswordFile)
}

// loggedIn asks for the password and runs work on a session of the account.
func (f *sacredLoginFlags) loggedIn(ctx context.Context, work sacredWork) error {
	password, err := f.password(ctx)
	if err != nil {
		return err
	}
	return f.loggedInWith(ctx, password, work)
}

func (f *sacredLoginFlags) loggedInWith(ctx context.Context, password string, work sacredWork) error {
	if f.Cert != "" {
		certificate, err := tlslayer.LoadKeyPair(f.Cert, f.Key, password)
		if err != nil {
			return withKeyFlag(err, "--key", "--password-file")
		}
		f.certificate = &certificate
	}
	return f.connected(ctx, func(ctx context.Context, client *sacred.Client) error {
		if err := f.logIn(ctx, client, password); err != nil {
			return err
		}
		return work(ctx, client)
	})
}

// withKeyFlag names the flag that would let a key pair load, if one would.
func withKeyFlag(err error, keyFlag, passwordFlag string) error {
	switch {
	case errors.Is(err, tlslayer.ErrNoKey):
		return fmt.Errorf("%w\nA key's own file goes in %s", err, keyFlag)
	case errors.Is(err, tlslayer.ErrNoPassword):
		return fmt.Errorf("%w\nThe key's password goes in %s", err, passwordFlag)
	}
	return err
}

func (f *sacredLoginFlags) logIn(ctx context.Context, client *sacred.Client, password string) error {
	if f.OTP || f.OTPAsk {
		return f.logInByOTP(ctx, client, password)
	}
	if f.Cert != "" {
		err := client.LoginCertificate(ctx, f.User)
		if errors.Is(err, sacred.ErrWrongPassword) {
			return fmt.Errorf("the SACRED server refused with code 535: the certificate does not name %q, or that account is unknown or locked", f.User)
		}
		return err
	}
	err := client.Login(ctx, f.User, password, f.Realm)
	if errors.Is(err, sacred.ErrNoPasswords) {
		return fmt.Errorf("%w\nLog in with --otp or --cert", err)
	}
	return err
}
