package route

import "github.com/amqp-gw/amqp-gw/internal/auth"

// OldPassword returns the old password that a client logged in with, or nil if it used none.
// It may have been the current one at the time.
func (t *Table) OldPassword(c *Client) *auth.OldPassword {
	if c.Identity.Kind != auth.KindUsers { // Other identities may change while they are read.
		return nil
	}
	r := t.Choose(c.ServerName, c.Hostname)
	if r == nil || r.Auth == nil {
		return nil
	}
	return r.Auth.OldPassword(c.Identity)
}

// OldPasswords returns those of all routes.
func (t *Table) OldPasswords() (all []auth.OldPassword) {
	for _, r := range t.Routes {
		if r.Auth != nil {
			all = append(all, r.Auth.OldPasswords()...)
		}
	}
	return all
}
