package main

import (
	"os"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"golang.org/x/term"

	"github.com/amqp-gw/amqp-gw/internal/config"
)

// newLogger logs to standard error: for people on a terminal, as JSON otherwise.
// Messages are constants; whatever a peer sent goes in fields, which both forms escape.
func newLogger(settings config.Log) (*zap.Logger, error) {
	level, err := zapcore.ParseLevel(settings.Level)
	if err != nil {
		return nil, err
	}
	layout := zap.NewProductionEncoderConfig()
	layout.TimeKey = "time"
	layout.EncodeTime = zapcore.ISO8601TimeEncoder
	layout.EncodeDuration = zapcore.StringDurationEncoder
	encoder := zapcore.NewJSONEncoder(layout)
	if settings.Format == "console" || (settings.Format == "auto" && term.IsTerminal(int(os.Stderr.Fd()))) {
		layout.EncodeTime = zapcore.TimeEncoderOfLayout("15:04:05.000")
		layout.EncodeLevel = zapcore.CapitalLevelEncoder
		encoder = zapcore.NewConsoleEncoder(layout)
	}
	return zap.New(zapcore.NewCore(encoder, zapcore.Lock(escaping{os.Stderr}), level)), nil
}
