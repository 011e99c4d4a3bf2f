package main

import (
	"bytes"
	"fmt"
	"os"
	"unicode"
	"unicode/utf16"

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

// escaping does for DEL, C1 controls and invisible characters, such as those that reverse
// the direction of text, what zap does only below U+0020. It writes them as JSON does.
type escaping struct{ zapcore.WriteSyncer }

func needsEscape(r rune) bool { return r > '~' && !unicode.IsGraphic(r) }

func (e escaping) Write(line []byte) (int, error) {
	if !bytes.ContainsFunc(line, needsEscape) {
		return e.WriteSyncer.Write(line)
	}
	var escaped bytes.Buffer
	for _, r := range string(line) {
		if !needsEscape(r) {
			escaped.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&escaped, `\u%04x`, unit)
		}
	}
	_, err := escaped.WriteTo(e.WriteSyncer)
	return len(line), err
}
