package admin

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"

	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/gateway"
)

const (
	defaultPageSize = 100
	maxPageSize     = 1000
	maxFilter       = 512
)

func (a *api) listConnections(w http.ResponseWriter, r *http.Request) {
	query, err := parseListQuery(r.URL.Query())
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	writeJSON(w, a.gateway.Connections(query))
}

func parseListQuery(values url.Values) (query gateway.ConnectionQuery, err error) {
	if query.Filter = values.Get("filter"); len(query.Filter) > maxFilter {
		return query, fmt.Errorf("the filter is longer than %d bytes", maxFilter)
	}
	if query.Before, err = strconv.ParseUint(cmp.Or(values.Get("before"), "0"), 10, 64); err != nil {
		return query, errors.New("the parameter before must be the value of next from an earlier page")
	}
	query.Limit, err = strconv.Atoi(cmp.Or(values.Get("limit"), strconv.Itoa(defaultPageSize)))
	if err != nil || query.Limit < 1 || query.Limit > maxPageSize {
		return query, fmt.Errorf("limit must be from 1 to %d", maxPageSize)
	}
	if query.Offset, err = strconv.Atoi(cmp.Or(values.Get("offset"), "0")); err != nil || query.Offset < 0 {
		return query, errors.New("offset must be a number from 0")
	}
	if query.Order, err = gateway.ParseOrder(values.Get("sort")); err != nil {
		return query, err
	}
	if query.Before != 0 && (query.Offset != 0 || query.Order != gateway.Order{}) {
		return query, errors.New("the parameter before cannot be combined with sort or offset; page through a sorted list with offset")
	}
	return query, nil
}

func (a *api) showConnection(w http.ResponseWriter, r *http.Request) {
	id, err := strconv.ParseUint(r.PathValue("id"), 10, 64)
	connection, open := a.gateway.Connection(id)
	if err != nil || !open {
		noSuchConnection(w, r)
		return
	}
	writeJSON(w, connection)
}

func (a *api) closeConnection(w http.ResponseWriter, r *http.Request) {
	id, err := strconv.ParseUint(r.PathValue("id"), 10, 64)
	if err != nil || !a.gateway.CloseConnection(id) {
		noSuchConnection(w, r)
		return
	}
	a.logClosed(r, id)
	w.WriteHeader(http.StatusNoContent)
}

func noSuchConnection(w http.ResponseWriter, r *http.Request) {
	http.Error(w, fmt.Sprintf("no open connection has the ID %.32q", r.PathValue("id")), http.StatusNotFound)
}

func (a *api) logClosed(r *http.Request, id uint64) {
	a.log.Info("closed by an operator", zap.Uint64("id", id), zap.String("operator", r.RemoteAddr))
}

type closeReply struct {
	Closed []uint64 `json:"closed"`
}

func (a *api) closeUser(w http.ResponseWriter, r *http.Request) {
	user, route, ok := parseCloseQuery(r.URL.RawQuery)
	if !ok {
		http.Error(w, "give one user, at most one route, and nothing else; neither may be empty", http.StatusBadRequest)
		return
	}
	ids, err := a.gateway.CloseUser(user, route)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	if len(ids) == 0 {
		sentence := fmt.Sprintf("the user %.256q has no open connection", user)
		if route != "" {
			sentence += fmt.Sprintf(" on the route %q", route)
		}
		http.Error(w, sentence, http.StatusNotFound)
		return
	}
	for _, id := range ids {
		a.logClosed(r, id)
	}
	writeJSON(w, closeReply{ids})
}

// parseCloseQuery is strict, because a parameter that it skipped would close more than was meant.
func parseCloseQuery(raw string) (user, route string, ok bool) {
	query, err := url.ParseQuery(raw)
	for name, values := range query {
		if name != "user" && name != "route" || len(values) != 1 || values[0] == "" {
			return "", "", false
		}
	}
	return query.Get("user"), query.Get("route"), err == nil && query.Has("user")
}
