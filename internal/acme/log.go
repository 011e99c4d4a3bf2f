package acme

import (
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

// libraryLog shows a library's lines at the debug level, under one message. This package reports each outcome itself.
func libraryLog(log *zap.Logger) *zap.Logger { return zap.New(detailCore{log.Core()}) }

type detailCore struct{ zapcore.Core }

func (c detailCore) Enabled(zapcore.Level) bool { return c.Core.Enabled(zap.DebugLevel) }

func (c detailCore) With(fields []zap.Field) zapcore.Core { return detailCore{c.Core.With(fields)} }

func (c detailCore) Check(entry zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	if !c.Enabled(entry.Level) {
		return checked
	}
	return checked.AddCore(entry, c)
}

func (c detailCore) Write(entry zapcore.Entry, fields []zap.Field) error {
	return c.Core.Write(zapcore.Entry{Level: zap.DebugLevel, Time: entry.Time, Message: "ACME detail"},
		append([]zap.Field{zap.String("detail", entry.Message)}, fields...))
}
