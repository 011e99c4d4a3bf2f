package events

import (
	"cmp"
	"slices"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/amqp-gw/amqp-gw/internal/enforce"
	"github.com/amqp-gw/amqp-gw/policy"
)

// Standing is what a line must say of a client, besides its name, for `policy suggest` to make a rule of it.
type Standing struct {
	Vhost      string
	Dialect    policy.Dialect
	Unverified bool // its name is only what it claimed beside a token
}

func (s Standing) fields() []zap.Field {
	return []zap.Field{zap.String("vhost", Clip(s.Vhost)), zap.Stringer("dialect", s.Dialect), flag("unverified", s.Unverified)}
}

// LogsUse reports whether Used would write anything.
func (r *Recorder) LogsUse() bool { return r.log.Core().Enabled(zap.InfoLevel) }

// Used reports a link, a destination or a management request.
func (r *Recorder) Used(c Client, standing Standing, u enforce.Use) {
	fields := c.fields(standing.fields()...)
	if u.Event == enforce.LogFull {
		r.log.Warn(string(u.Event), append(fields, zap.String("reason",
			"the connection has used more destinations and requests than are logged for one; policy suggest will miss the rest"))...)
		return
	}
	fields = append(fields, zap.Uint32("link", u.Link), zap.String("direction", string(u.Direction)), zap.String("node", u.Node),
		text("type", u.Type), zap.String("rule", u.Rule), flag("broker_refused", u.BrokerRefused))
	if u.Event == enforce.Detached {
		fields = append(fields, zap.Int64("messages", u.Count.Messages), zap.Int64("bytes", u.Count.Bytes))
	}
	r.log.Info(string(u.Event), append(fields, entries("needs", u.Needs.Exact), entries("needs_wider", u.Needs.Wider),
		entries("needs_part_of", u.Needs.Partial), text("no_rule_allows", u.Needs.Refused))...)
}

func flag(name string, value bool) zap.Field {
	if !value {
		return zap.Skip()
	}
	return zap.Bool(name, true)
}

func text(name, value string) zap.Field {
	if value == "" {
		return zap.Skip()
	}
	return zap.String(name, value)
}

// entries writes them as a rule holds them: a list under each key.
func entries(name string, list []policy.Entry) zap.Field {
	if len(list) == 0 {
		return zap.Skip()
	}
	return zap.Object(name, zapcore.ObjectMarshalerFunc(func(out zapcore.ObjectEncoder) error {
		var keys []string
		texts := map[string][]string{}
		for _, entry := range list {
			key := cmp.Or(entry.Key, "any")
			if texts[key] = append(texts[key], entry.Text); !slices.Contains(keys, key) {
				keys = append(keys, key)
			}
		}
		for _, key := range keys {
			zap.Strings(key, texts[key]).AddTo(out)
		}
		return nil
	}))
}
