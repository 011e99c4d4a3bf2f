package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/auth/users"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/config/setting"
)

type userCommand struct {
	Add    userAddCommand    `cmd:"" help:"Add an account, or change its password or groups."`
	Rotate userRotateCommand `cmd:"" help:"Give an account a new password, while the old one still works."`
	Lock   userLockCommand   `cmd:"" help:"Refuse an account's logins and close its connections, but keep it."`
	Unlock userUnlockCommand `cmd:"" help:"Let a locked account log in again."`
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

const rotationEnded = "ended"

// report prints what was done, and what the gateway will hold against the file.
func (f usersFileFlags) report(result, name string) error {
	if file, err := users.Load(f.File); err != nil {
		printWarnings(append(strings.Split(err.Error(), "\n"), "the gateway refuses the file until that is fixed"))
	} else {
		printWarnings(file.Warnings())
	}
	if f.JSON {
		return jsonOutput().Encode(map[string]string{"name": name, "result": result})
	}
	if result == rotationEnded {
		result += " the old password of"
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
	SCRAM        *bool   `negatable:"" help:"Store SCRAM verifiers in place of a bcrypt hash. Default: the kind that the account has now, or that all other accounts have."`
	Cost         int     `placeholder:"N" help:"The bcrypt cost. Default: 10."`
	Iterations   int     `placeholder:"N" help:"The SCRAM iteration count. Default: 65536."`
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
		if change.Password, err = readNewPassword(ctx, c.prompt(), c.PasswordFile); err != nil {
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

// prompt warns before a password is replaced, which closes the account's connections.
func (c userAddCommand) prompt() string {
	file, err := users.Load(c.File) // A file that is missing or faulty is dealt with later.
	if err == nil && slices.ContainsFunc(file.Accounts(), func(a users.Account) bool { return a.Name == c.Name }) {
		return printable(c.Name) + " exists. Password to replace the old one"
	}
	return "Password for " + printable(c.Name)
}

type userRotateCommand struct {
	accountFlags
	PasswordFile string         `placeholder:"FILE" xor:"password" help:"Read the new password from this file, not from a prompt or standard input."`
	Grace        *time.Duration `placeholder:"DURATION" help:"How long the old password works from now, like 24h. Default: until --end."`
	End          bool           `xor:"password,cost" help:"Finish a rotation: the old password stops working now, or after --grace."`
	Cost         int            `placeholder:"N" xor:"cost" help:"The bcrypt cost. Default: the old password's, but at least 10."`
}

func (c userRotateCommand) Run(ctx context.Context) (err error) {
	rotation := users.Rotation{Name: c.Name, Cost: c.Cost}
	if err := rotation.Check(); err != nil {
		return usageError(err.Error())
	}
	if c.Grace != nil && *c.Grace <= 0 {
		return usageError("--grace must be above zero; amqp-gw user add changes a password at once")
	}
	if c.End {
		result := rotationEnded
		if c.Grace != nil {
			result = "changed"
		}
		return c.edit(result, func(path string) error { return users.EndRotation(path, c.Name, c.until()) })
	}
	return c.edit("rotated", func(path string) error {
		if rotation.Password, err = readNewPassword(ctx, "New password for "+printable(c.Name), c.PasswordFile); err != nil {
			return err
		}
		rotation.Until = c.until()
		return users.Rotate(path, rotation)
	})
}

// until rounds up, as the file holds whole seconds.
func (c userRotateCommand) until() time.Time {
	if c.Grace == nil {
		return time.Time{}
	}
	return time.Now().Add(*c.Grace).Truncate(time.Second).Add(time.Second)
}

// accountFlags name an account that exists.
type accountFlags struct {
	usersFileFlags
	Name string `arg:"" help:"The account's name."`
}

func (f accountFlags) edit(result string, change func(path string) error) error {
	if err := f.findFile(); err != nil {
		return err
	}
	if err := change(f.File); err != nil {
		return err
	}
	return f.report(result, f.Name)
}

type userLockCommand struct{ accountFlags }

func (c userLockCommand) Run() error {
	return c.edit("locked", func(path string) error { return users.SetLocked(path, c.Name, true) })
}

type userUnlockCommand struct{ accountFlags }

func (c userUnlockCommand) Run() error {
	return c.edit("unlocked", func(path string) error { return users.SetLocked(path, c.Name, false) })
}

type userRemoveCommand struct{ accountFlags }

func (c userRemoveCommand) Run() error {
	return c.edit("removed", func(path string) error { return users.Remove(path, c.Name) })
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
	accounts, columns := file.Accounts(), []string{"NAME", "HASHES", "GROUPS"}
	if slices.ContainsFunc(accounts, func(a users.Account) bool { return a.Locked || a.OldPassword != nil }) {
		columns = append(columns, "STATE")
	}
	table := newTable(columns...)
	for _, a := range accounts {
		cells := []string{printable(a.Name), strings.Join(a.Hashes, ","), printable(cmp.Or(strings.Join(a.Groups, ","), "-")), describeState(a)}
		fmt.Fprintln(table, strings.Join(cells[:len(columns)], "\t"))
	}
	return table.Flush()
}

func describeState(a users.Account) string {
	var states []string
	if a.Locked {
		states = append(states, "locked")
	}
	switch old := a.OldPassword; {
	case old == nil:
	case old.Ended:
		states = append(states, "old password ended at "+old.Until.Format(time.RFC3339))
	case old.Until.IsZero():
		states = append(states, "old password works until it is ended")
	default:
		states = append(states, "old password works until "+old.Until.Format(time.RFC3339))
	}
	return cmp.Or(strings.Join(states, "; "), "-")
}
