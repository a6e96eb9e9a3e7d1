package main

import (
	"os"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"golang.org/x/term"

	"github.com/terrace-cache/terrace/internal/config"
)

// Of the warnings or errors with one message, each second keeps the first few, and then one in many.
const (
	sampleFirst      = 10
	sampleThereafter = 1000
)

func newLogger(cfg config.Log, file *os.File) (log *zap.Logger) {
	encoding := zap.NewProductionEncoderConfig()
	encoding.TimeKey = "time"
	encoding.EncodeTime = zapcore.TimeEncoderOfLayout("2006-01-02T15:04:05.000Z07:00")
	encoding.EncodeDuration = zapcore.StringDurationEncoder
	encoder := zapcore.NewJSONEncoder(encoding)
	if cfg.Format == "text" || cfg.Format == "auto" && isTerminal(file) {
		encoding.EncodeLevel = zapcore.CapitalLevelEncoder
		encoding.ConsoleSeparator = "  "
		encoder = zapcore.NewConsoleEncoder(encoding)
	}

	least, _ := zapcore.ParseLevel(cfg.Level) // The loader has checked it.
	out := zapcore.AddSync(newLogWriter(file, func(lines int64) {
		log.Error("log lines were dropped while nothing read them", zap.Int64("lines", lines))
	}))
	// Info is never sampled, since it is the record of who purged what.
	events := zapcore.NewCore(encoder, out, zap.LevelEnablerFunc(func(level zapcore.Level) bool {
		return level >= least && level < zapcore.WarnLevel
	}))
	faults := zapcore.NewCore(encoder, out, max(least, zapcore.WarnLevel))
	return zap.New(zapcore.NewTee(events, zapcore.NewSamplerWithOptions(faults, time.Second, sampleFirst, sampleThereafter)))
}

func isTerminal(file *os.File) bool { return term.IsTerminal(int(file.Fd())) }
