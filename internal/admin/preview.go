package admin

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"

	"github.com/amqp-gw/amqp-gw/internal/gateway"
	"github.com/amqp-gw/amqp-gw/policy"
)

// maxPolicy is above the limit of package policy, whose error is the clearer one.
const maxPolicy = 16 << 20

// previewReply holds either a preview, or why the policy would not load.
type previewReply struct {
	gateway.Preview
	Problem string `json:"problem,omitempty"`
}

func (a *api) preview(w http.ResponseWriter, r *http.Request) {
	text, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxPolicy))
	if err != nil {
		http.Error(w, "the policy cannot be read: "+err.Error(), http.StatusBadRequest)
		return
	}
	var reply previewReply
	p, err := policy.Parse(text)
	if err == nil {
		reply.Preview, err = a.gateway.Preview(p, r.URL.Query().Get("route"))
	}
	if errors.Is(err, gateway.ErrWhichRoute) {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	} else if err != nil {
		reply.Problem = err.Error()
	}
	writeJSON(w, reply)
}

// Preview has the gateway judge a route's connections by the text of a policy. Problem says why that would not load.
func (c Client) Preview(ctx context.Context, text []byte, route string) (_ gateway.Preview, problem string, err error) {
	target := c.URL.JoinPath("api/policy/preview")
	target.RawQuery = url.Values{"route": {route}}.Encode()
	body, err := c.call(ctx, http.MethodPost, target, bytes.NewReader(text), http.StatusOK)
	if err != nil {
		return gateway.Preview{}, "", err
	}
	var reply previewReply
	if json.Unmarshal(body, &reply) != nil || reply.Findings == nil && reply.Problem == "" {
		return gateway.Preview{}, "", fmt.Errorf("%s does not answer like a gateway's admin port", c.URL)
	}
	return reply.Preview, reply.Problem, nil
}
