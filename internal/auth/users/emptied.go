package users

import (
	"errors"
	"strings"

	"github.com/amqp-gw/amqp-gw/internal/auth"
)

// emptyOnPurpose is left in a file that would otherwise be blank after the removal of its last account.
const emptyOnPurpose = "# Accounts for amqp-gw, one on each line."

func isBlank(text string) bool { return strings.Trim(text, "\n"+padding) == "" }

// CheckReplaces refuses a blank file in place of accounts, since that is what a shell makes of
// the file before a command writes to it. Both f and earlier may be nil.
func (f *File) CheckReplaces(earlier *auth.Authenticator) error {
	if f != nil && f.blank && earlier != nil && earlier.HasAccounts() {
		return errors.New("the file is empty, perhaps because a command is still writing it; to remove every account on purpose, leave a line with a # comment in it")
	}
	return nil
}
