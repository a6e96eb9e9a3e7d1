package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"
	"time"

	"go.uber.org/zap"
)

// echoWindow is how long a repeat still counts as the first signal. timeout(1), and
// wrappers that forward signals, deliver one both to the process and to its group.
const echoWindow = 50 * time.Millisecond

// stopSignal returns a context that ends at the first of the signals. The second
// ends the process, which is as safe as a crash: confirmed purges are on disk.
func stopSignal(log *zap.Logger, signals ...os.Signal) context.Context {
	// A log reader that goes away must not take the node with it.
	signal.Ignore(syscall.SIGPIPE)

	received := make(chan os.Signal, 2)
	signal.Notify(received, signals...)
	ctx, stop := context.WithCancel(context.Background())
	go func() {
		first := <-received
		log.Info("stop requested", zap.Stringer("signal", first))
		stop()
		time.Sleep(echoWindow)
		for len(received) > 0 {
			<-received
		}
		log.Warn("second signal, exiting without draining", zap.Stringer("signal", <-received))
		os.Exit(exitFailure)
	}()
	return ctx
}
