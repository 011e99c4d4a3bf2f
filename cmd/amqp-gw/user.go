package main

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/amqp-gw/amqp-gw/internal/auth/users"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/config/setting"
)

type userCommand struct {
	Add    userAddCommand    `cmd:"" help:"Add an account, or change its password or groups."`
	Remove userRemoveCommand `cmd:"" help:"Remove an account."`
	List   userListCommand   `cmd:"" help:"List the accounts."`
}

type usersFileFlags struct {
	File string `short:"f" placeholder:"FILE" help:"The users file. Default: $$AMQP_GW_USERS_FILE, or the one in AMQP_GW_CONFIG."`
	routeFlag
	JSON bool `help:"Print the result as JSON."`
}

// findFile takes the file from the settings, unless --file names it.
func (f *usersFileFlags) findFile() error {
	if f.File != "" && f.Route != "" {
		return usageError("give --file or --route, not both")
	}
	if f.File != "" {
		return nil
	}
	usersFile := func(r config.Route) string { return string(r.Identity.UsersFile) }
	route, err := f.chooseRoute(usersFile, setting.UsersFile)
	switch f.File = usersFile(route); {
	case err != nil || f.File != "":
		return err
	case f.Route != "":
		return usageError(fmt.Sprintf("the route %q has no users file", f.Route))
	}
	return usageError("name the users file with --file or AMQP_GW_USERS_FILE, or as users_file in AMQP_GW_CONFIG")
}

// report prints what was done, and what the gateway will hold against the file.
func (f usersFileFlags) report(result, name string) error {
	if file, err := users.Load(f.File); err != nil {
		printWarnings(append(strings.Split(err.Error(), "\n"), "the gateway refuses the file until that is mended"))
	} else {
		printWarnings(file.Warnings())
	}
	if f.JSON {
		return jsonOutput().Encode(map[string]string{"name": name, "result": result})
	}
	_, err := fmt.Println(result, printable(name))
	return err
}

type userAddCommand struct {
	usersFileFlags
	Name         string  `arg:"" help:"The account's name."`
	PasswordFile string  `placeholder:"FILE" xor:"password" help:"Read the password from this file, not from a prompt or standard input."`
	KeepPassword bool    `xor:"password" help:"Change only the groups."`
	Groups       *string `placeholder:"A,B" help:"The account's groups. Without this flag it keeps those it has."`
	SCRAM        *bool   `negatable:"" help:"Store SCRAM verifiers in place of a bcrypt hash. Default: as the account, or every other account, has it."`
	Cost         int     `placeholder:"N" help:"The bcrypt cost (10)."`
	Iterations   int     `placeholder:"N" help:"The SCRAM iteration count (65536)."`
}

func (c userAddCommand) Run(ctx context.Context) error {
	if err := c.findFile(); err != nil {
		return err
	}
	change := users.Change{Name: c.Name, SCRAM: c.SCRAM, Cost: c.Cost, Iterations: c.Iterations}
	if c.Groups != nil {
		change.Groups = []string{}
		for group := range strings.SplitSeq(*c.Groups, ",") {
			if group = strings.TrimSpace(group); group != "" {
				change.Groups = append(change.Groups, group)
			}
		}
	}
	err := change.Check()
	switch {
	case err != nil:
		return usageError(err.Error())
	case c.KeepPassword && (c.Groups == nil || c.SCRAM != nil || c.Cost != 0 || c.Iterations != 0):
		return usageError("--keep-password goes with --groups alone, since a new hash needs the password")
	case !c.KeepPassword:
		if change.Password, err = readNewPassword(ctx, "Password for "+printable(c.Name), c.PasswordFile); err != nil {
			return err
		}
	}
	added, err := users.Set(c.File, change)
	if err != nil {
		return err
	}
	if added {
		return c.report("added", c.Name)
	}
	return c.report("changed", c.Name)
}

type userRemoveCommand struct {
	usersFileFlags
	Name string `arg:"" help:"The account's name."`
}

func (c userRemoveCommand) Run() error {
	if err := c.findFile(); err != nil {
		return err
	}
	if err := users.Remove(c.File, c.Name); err != nil {
		return err
	}
	return c.report("removed", c.Name)
}

type userListCommand struct{ usersFileFlags }

func (c userListCommand) Run() error {
	if err := c.findFile(); err != nil {
		return err
	}
	file, err := users.Load(c.File)
	if err != nil {
		return err
	}
	printWarnings(file.Warnings())
	if c.JSON {
		return jsonOutput().Encode(file.Accounts())
	}
	table := newTable("NAME", "HASHES", "GROUPS")
	for _, account := range file.Accounts() {
		fmt.Fprintf(table, "%s\t%s\t%s\n", printable(account.Name), strings.Join(account.Hashes, ","), printable(cmp.Or(strings.Join(account.Groups, ","), "-")))
	}
	return table.Flush()
}
