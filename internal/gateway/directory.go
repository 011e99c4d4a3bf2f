package gateway

import (
	"slices"

	"github.com/amqp-gw/amqp-gw/internal/config"
)

// directory is what decides whom a name from LDAP or SACRED stands for.
type directory struct {
	servers []string
	scope   []string
}

func directoryOf(r config.Route) *directory {
	if l := r.Identity.LDAP; len(l.URLs) > 0 {
		return &directory{l.URLs, []string{l.UserBase, l.UserFilter, l.NameAttribute, l.GroupBase, l.GroupFilter, l.GroupAttribute}}
	}
	if len(r.Sacred.Servers) == 0 {
		return nil
	}
	d := &directory{scope: []string{r.Sacred.Realm}}
	for _, server := range r.Sacred.Servers {
		d.servers = append(d.servers, server.String())
	}
	return d
}

// continues takes lists with a server in common for replicas of one directory.
func (d *directory) continues(earlier *directory) bool {
	return slices.Equal(d.scope, earlier.scope) &&
		slices.ContainsFunc(d.servers, func(server string) bool { return slices.Contains(earlier.servers, server) })
}
