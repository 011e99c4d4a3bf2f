package events

import (
	"time"

	"go.uber.org/zap"
)

// OldPasswordUsed reports a client that was admitted with the old password of its account.
func (r *Recorder) OldPasswordUsed(c Client, until time.Time) {
	r.log.Warn("logged in with an old password", c.fields(untilField(until))...)
}

// OldPasswordHeld reports the connections of one user and address that rest on an old password. The client is the oldest.
func (r *Recorder) OldPasswordHeld(c Client, connections int, until time.Time) {
	r.log.Warn("still connected with an old password", c.fields(zap.Int("connections", connections), untilField(until))...)
}

func untilField(until time.Time) zap.Field {
	if until.IsZero() {
		return zap.Skip()
	}
	return zap.String("until", until.Format(time.RFC3339))
}
