package main

import (
	"context"
	"fmt"

	"github.com/amqp-gw/amqp-gw/beepbridge"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

// brokerCredentialFlags make `sacred put` store what UPSTREAM_LOGIN=sacred logs in with.
type brokerCredentialFlags struct {
	BrokerUser         string `placeholder:"NAME" help:"In place of a file, store this broker account. Its password is asked for after yours."`
	BrokerCert         string `placeholder:"FILE" help:"In place of a file, store this client certificate for the broker: PEM, DER or PKCS #12."`
	BrokerKey          string `placeholder:"FILE" help:"The certificate's key, if it has a file of its own."`
	BrokerPasswordFile string `placeholder:"FILE" help:"Read the broker account's password, or that of an encrypted key, from this file; with -, from a prompt or standard input."`
}

func (f *brokerCredentialFlags) checkSource(file string) error {
	sources := 0
	for _, source := range []string{file, f.BrokerUser, f.BrokerCert} {
		if source != "" {
			sources++
		}
	}
	switch {
	case sources != 1:
		return usageError("give one of a file, --broker-user and --broker-cert")
	case f.BrokerKey != "" && f.BrokerCert == "":
		return usageError("--broker-key needs --broker-cert")
	case f.BrokerPasswordFile != "" && file != "":
		return usageError("--broker-password-file needs --broker-user or --broker-cert")
	}
	return nil
}

// content returns the file to store.
func (c *sacredPutCommand) content(ctx context.Context) (string, error) {
	if c.File != "" {
		return interruptible(ctx, c.read)
	}
	credential, err := c.brokerCredential(ctx)
	if err != nil {
		return "", err
	}
	file, err := credential.Encode()
	if err != nil {
		return "", fmt.Errorf("a gateway could not use this credential, so nothing was stored: %w", err)
	}
	return string(file), nil
}

func (f *brokerCredentialFlags) brokerCredential(ctx context.Context) (_ beepbridge.Credential, err error) {
	if f.BrokerUser != "" {
		password, err := readNewPassword(ctx, "Broker password for "+printable(f.BrokerUser), f.BrokerPasswordFile)
		return beepbridge.Credential{User: f.BrokerUser, Password: password}, err
	}
	var password string
	if f.BrokerPasswordFile != "" {
		if password, err = readPassword(ctx, "Password of the key", f.BrokerPasswordFile); err != nil {
			return beepbridge.Credential{}, err
		}
	}
	certificate, err := tlslayer.LoadKeyPair(f.BrokerCert, f.BrokerKey, password)
	return beepbridge.Credential{Certificate: &certificate}, withKeyFlag(err, "--broker-key", "--broker-password-file")
}
