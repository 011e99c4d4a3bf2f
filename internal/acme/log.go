package acme

import (
	"github.com/caddyserver/certmagic"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

// CaptureLibraryLog sends to log what certmagic would print on standard error in a format of its own.
// Call it once, before any Manager is in use.
func CaptureLibraryLog(log *zap.Logger) {
	// File locks log through a private variable, which points to the same Logger.
	*certmagic.Default.Logger = *libraryLog(log)
}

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
