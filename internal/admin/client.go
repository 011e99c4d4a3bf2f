package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/gateway"
)

// maxAnswer has room for a full page of connections whose links all have the longest names.
const maxAnswer = 256 << 20

// ErrUnreachable is a call that got no answer.
var ErrUnreachable = errors.New("cannot reach the admin port")

// Client calls a gateway's API.
type Client struct {
	URL   *url.URL
	Token config.Secret
}

// Connections returns the newest connections that match the filter, up to limit or, for 0, all.
// Matching counts also those left out.
func (c Client) Connections(ctx context.Context, filter string, limit int) (list []gateway.Connection, matching int, err error) {
	list = []gateway.Connection{}
	for before := uint64(0); ; {
		size := maxPageSize
		if limit > 0 {
			size = min(size, limit-len(list))
		}
		target := c.URL.JoinPath("api/connections")
		target.RawQuery = url.Values{"filter": {filter}, "limit": {strconv.Itoa(size)}, "before": {strconv.FormatUint(before, 10)}}.Encode()
		body, err := c.call(ctx, http.MethodGet, target, nil, http.StatusOK)
		if err != nil {
			return nil, 0, err
		}
		var page gateway.ConnectionPage
		if json.Unmarshal(body, &page) != nil || page.Connections == nil || (before != 0 && page.Next >= before) {
			return nil, 0, c.errStranger()
		}
		list = append(list, page.Connections...)
		if before = page.Next; before == 0 {
			return list, len(list), nil
		} else if limit > 0 && len(list) >= limit {
			return list, page.Matching, nil
		}
	}
}

// Connection returns one connection with all its links.
func (c Client) Connection(ctx context.Context, id uint64) (connection gateway.Connection, err error) {
	body, err := c.call(ctx, http.MethodGet, c.URL.JoinPath("api/connections", strconv.FormatUint(id, 10)), nil, http.StatusOK)
	if err == nil && (json.Unmarshal(body, &connection) != nil || connection.ID != id) {
		err = c.errStranger()
	}
	return connection, err
}

// CloseUser has the gateway close a user's connections on a route, or for "" on all, and returns their IDs.
// It is an error if there is none.
func (c Client) CloseUser(ctx context.Context, user, route string) ([]uint64, error) {
	target, query := c.URL.JoinPath("api/connections"), url.Values{"user": {user}}
	if route != "" {
		query.Set("route", route)
	}
	target.RawQuery = query.Encode()
	body, err := c.call(ctx, http.MethodDelete, target, nil, http.StatusOK)
	var reply closeReply
	if err == nil && (json.Unmarshal(body, &reply) != nil || len(reply.Closed) == 0) {
		err = c.errStranger()
	}
	return reply.Closed, err
}

func (c Client) errStranger() error {
	return fmt.Errorf("%s does not answer like a gateway's admin port", c.URL)
}

// CloseConnection has the gateway close a connection.
func (c Client) CloseConnection(ctx context.Context, id uint64) error {
	_, err := c.call(ctx, http.MethodDelete, c.URL.JoinPath("api/connections", strconv.FormatUint(id, 10)), nil, http.StatusNoContent)
	return err
}

// httpClient keeps the token to the address given: it uses no proxy and follows no redirect.
var httpClient = &http.Client{
	Transport:     &http.Transport{},
	Timeout:       30 * time.Second,
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
}

func (c Client) call(ctx context.Context, method string, target *url.URL, content io.Reader, want int) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, method, target.String(), content)
	if err != nil {
		return nil, err
	}
	if c.Token != "" {
		request.Header.Set("Authorization", "Bearer "+string(c.Token))
	}
	response, err := httpClient.Do(request)
	if err != nil {
		return nil, fmt.Errorf("%w at %s: %s", ErrUnreachable, c.URL, oneLine(errors.Unwrap(err)))
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, maxAnswer))
	if err == nil && response.StatusCode != want {
		sentence, _, _ := strings.Cut(string(body), "\n")
		err = fmt.Errorf("%s answered %d: %.500s", c.URL, response.StatusCode, sentence)
	}
	return body, err
}

// oneLine is for errors that repeat the names in a stranger's certificate.
func oneLine(err error) string { return strings.ReplaceAll(err.Error(), "\n", `\n`) }
