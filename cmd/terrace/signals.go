package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"
	"time"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/config"
)

// echoWindow is how long a repeat still counts as the first signal. timeout(1), and
// wrappers that forward signals, deliver one both to the process and to its group.
const echoWindow = 50 * time.Millisecond

// stopSignal returns a context that ends at the first of the signals. A second one ends
// the process, and so does a stop that takes longer than cfg allows. That is as safe as
// a crash: confirmed purges are on disk.
func stopSignal(cfg *config.Config, log *zap.Logger, signals ...os.Signal) context.Context {
	// A log reader that goes away must not take the node with it.
	signal.Ignore(syscall.SIGPIPE)

	received := make(chan os.Signal, 2)
	signal.Notify(received, signals...)
	ctx, stop := context.WithCancel(context.Background())
	go func() {
		first := <-received
		log.Info("stop requested", zap.Stringer("signal", first))
		stop()
		// The larger of the two stands in for a sum that overflows.
		drain, rest := cfg.Clients.DrainTimeout.Std(), cfg.StopTimeout.Std()
		bound := max(drain+rest, drain, rest)
		overdue := time.After(bound)
		time.Sleep(echoWindow)
		for len(received) > 0 {
			<-received
		}
		select {
		case second := <-received:
			log.Warn("second signal, exiting without draining", zap.Stringer("signal", second))
		case <-overdue:
			log.Error("stop_timeout has passed, exiting without saving the cache; data_dir is hung or slow", zap.Duration("waited", bound))
		}
		os.Exit(exitFailure)
	}()
	return ctx
}
