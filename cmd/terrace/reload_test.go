package main

import (
	"errors"
	"os"
	"syscall"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"go.uber.org/zap/zaptest/observer"
)

func TestAHungReloadIsReportedAndThoseBehindItFail(t *testing.T) {
	messages, hangups, outcomes := make(chan string, 8), make(chan os.Signal), make(chan error)
	defer close(hangups)
	core, _ := observer.New(zap.InfoLevel)
	log := zap.New(core, zap.Hooks(func(e zapcore.Entry) error {
		messages <- e.Message
		return nil
	}))
	wantLog := func(want string) {
		t.Helper()
		select {
		case got := <-messages:
			if got != want {
				t.Fatalf("logged %q, want %q", got, want)
			}
		case <-time.After(20 * time.Second):
			t.Fatalf("%q was not logged", want)
		}
	}
	go reloadOn(hangups, 20*time.Millisecond, log, func() error { return <-outcomes })

	// The second round shows that reloads run again once the first has ended.
	for range 2 {
		hangups <- syscall.SIGHUP
		wantLog("reload is stuck")
		hangups <- syscall.SIGHUP
		wantLog("reload failed")
		outcomes <- errors.New("a bad config")
		wantLog("reload failed")
	}
}
