package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/probe"
	"github.com/amqp-gw/amqp-gw/internal/textfile"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

type probeCommand struct {
	URL string `arg:"" help:"The endpoint: amqps://host:5671, amqp://, wss:// or ws://."`

	CA              string `placeholder:"FILE" help:"Verify the peer against the CA certificates in this file, not the system's."`
	ServerName      string `placeholder:"NAME" help:"Send this TLS server name (SNI) and verify it, in place of the URL's host."`
	HeaderTLS       bool   `help:"Start TLS with protocol header id 2, on an amqp:// URL."`
	Cert            string `placeholder:"FILE" help:"A client certificate for mTLS. Without --key, a PEM or PKCS #12 file that holds the key too."`
	Key             string `placeholder:"FILE" help:"The client certificate's private key."`
	KeyPasswordFile string `placeholder:"FILE" help:"Read the private key's password from this file."`

	User           string `short:"u" placeholder:"NAME" help:"Log in as this user."`
	PasswordFile   string `placeholder:"FILE" help:"Read the password or token from this file, not from a prompt or standard input."`
	Mechanism      string `placeholder:"NAME" help:"PLAIN, SCRAM-SHA-256, SCRAM-SHA-512, OAUTHBEARER, XOAUTH2, EXTERNAL, ANONYMOUS, or none to leave SASL out. Default: one that fits the credentials."`
	AllowPlaintext bool   `help:"Send the login even without TLS."`

	Vhost    string        `placeholder:"NAME" xor:"host" help:"Ask for this RabbitMQ virtual host; short for --hostname vhost:NAME."`
	Hostname string        `placeholder:"NAME" xor:"host" help:"The open frame's hostname. Default: the server name."`
	Timeout  time.Duration `default:"15s" help:"The time allowed for all steps."`
	JSON     bool          `help:"Print the steps as JSON."`
}

func (c probeCommand) Run(ctx context.Context) error {
	options, err := c.options()
	if err != nil {
		return err
	}
	if options.TLS, err = c.tlsConfig(cmp.Or(c.ServerName, options.URL.Hostname())); err != nil {
		return err
	}
	if options.User != "" {
		if options.Password, err = readPassword(ctx, "Password for "+printable(options.User), c.PasswordFile); err != nil {
			return err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, c.Timeout)
	defer cancel()
	var result struct {
		OK    bool         `json:"ok"`
		Steps []probe.Step `json:"steps"`
	}
	result.OK = probe.Run(ctx, options, func(step probe.Step) {
		result.Steps = append(result.Steps, step)
		if !c.JSON {
			printStep(step)
		}
	})
	if c.JSON {
		err = jsonOutput().Encode(result)
	}
	if !result.OK {
		return fmt.Errorf("the probe failed at the step %q", result.Steps[len(result.Steps)-1].Name)
	}
	return err
}

func (c probeCommand) options() (probe.Options, error) {
	target, err := probe.ParseURL(c.URL)
	if err != nil {
		return probe.Options{}, usageError(err.Error())
	}
	o := probe.Options{
		URL: target, HeaderTLS: c.HeaderTLS, Hostname: c.Hostname, AllowPlaintext: c.AllowPlaintext,
		User: cmp.Or(c.User, target.User.Username()), Mechanism: strings.ToUpper(c.Mechanism),
	}
	if c.Vhost != "" {
		o.Hostname = "vhost:" + c.Vhost
	}
	switch usesTLS := c.HeaderTLS || target.Scheme == "amqps" || target.Scheme == "wss"; {
	case c.HeaderTLS && target.Scheme != "amqp":
		err = usageError("--header-tls goes with an amqp:// URL")
	case !usesTLS && c.CA+c.Cert != "":
		err = usageError("--ca and --cert need TLS; use amqps:// or wss://, or add --header-tls")
	case c.Cert == "" && c.Key+c.KeyPasswordFile != "":
		err = usageError("--key and --key-password-file go with --cert")
	case o.Mechanism != "" && !slices.Contains(probe.Mechanisms, o.Mechanism):
		err = usageError("--mechanism is one of " + strings.Join(probe.Mechanisms, ", "))
	case o.User == "" && (c.PasswordFile != "" || (o.Mechanism != "" && probe.TakesPassword(o.Mechanism))):
		err = usageError("a login by password or token needs --user")
	case o.User != "" && !probe.TakesPassword(o.Mechanism):
		err = usageError("--mechanism " + c.Mechanism + " takes no user")
	case c.Timeout <= 0:
		err = usageError("--timeout must be above zero")
	}
	return o, err
}

func (c probeCommand) tlsConfig(serverName string) (_ *tls.Config, err error) {
	var roots *tlslayer.Trust
	if c.CA != "" {
		if roots, err = tlslayer.LoadTrust(c.CA); err != nil {
			return nil, err
		}
	}
	if c.Cert == "" {
		return tlslayer.ClientConfig(serverName, roots, nil), nil
	}
	var password string
	if c.KeyPasswordFile != "" {
		if password, err = textfile.ReadSecret(c.KeyPasswordFile); err != nil {
			return nil, err
		}
	}
	certificate, warnings, err := tlslayer.LoadKeyPairWithWarnings(c.Cert, c.Key, password)
	if err != nil {
		return nil, err
	}
	printWarnings(warnings)
	return tlslayer.ClientConfig(serverName, roots, &certificate), nil
}

func printStep(step probe.Step) {
	verdict, text := "ok", step.Result
	if step.Error != "" {
		verdict, text = "FAILED", step.Error
	}
	lead := fmt.Sprintf("%-6s %-9s %7.1f ms  ", verdict, step.Name, step.Milliseconds)
	fmt.Println(lead + printable(text))
	for _, detail := range stepDetails(step) {
		fmt.Println(strings.Repeat(" ", len(lead)) + printable(detail))
	}
}

func stepDetails(step probe.Step) (lines []string) {
	for _, c := range step.Certificates {
		lines = append(lines, fmt.Sprintf("certificate %s, from %s, valid %s to %s",
			c.Subject, c.Issuer, c.NotBefore.Format(time.DateOnly), c.NotAfter.Format(time.DateOnly)))
		if len(c.Names) > 0 {
			lines = append(lines, "  for "+strings.Join(c.Names, ", "))
		}
	}
	if o := step.Open; o != nil {
		lines = append(lines, "container "+o.ContainerID,
			fmt.Sprintf("max-frame-size %d, channel-max %d, idle-time-out %d ms", o.MaxFrameSize, o.ChannelMax, o.IdleTimeoutMS))
		if len(o.Capabilities) > 0 {
			lines = append(lines, "offers "+strings.Join(o.Capabilities, ", "))
		}
	}
	if step.Fix != "" {
		lines = append(lines, step.Fix)
	}
	return lines
}
