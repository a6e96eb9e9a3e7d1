package main

import (
	"bytes"
	"io"
	"sync/atomic"
	"time"
)

const (
	logPatience = time.Second
	// How much of the log may wait for its destination.
	maxWaitingLines = 4096
	maxWaitingBytes = 4 << 20
)

// logWriter waits for each line to be written, so that a crash or an exit loses none. Once the
// destination has stalled it waits for no more until that catches up: purges and stops must go on.
type logWriter struct {
	out       io.Writer
	onDropped func(lines int64)
	lines     chan logLine

	waitingBytes, dropped atomic.Int64
	stalled               atomic.Bool
}

type logLine struct {
	text    []byte
	written chan struct{}
}

func newLogWriter(out io.Writer, onDropped func(lines int64)) *logWriter {
	w := &logWriter{out: out, onDropped: onDropped, lines: make(chan logLine, maxWaitingLines)}
	go w.run()
	return w
}

func (w *logWriter) Write(p []byte) (int, error) {
	line := logLine{bytes.Clone(p), make(chan struct{})}
	if !w.queue(line) {
		w.dropped.Add(1)
	} else if !w.stalled.Load() {
		select {
		case <-line.written:
		case <-time.After(logPatience):
			w.stalled.Store(true)
		}
	}
	return len(p), nil
}

func (w *logWriter) queue(line logLine) bool {
	size := int64(len(line.text))
	if w.waitingBytes.Add(size)-size < maxWaitingBytes {
		select {
		case w.lines <- line:
			return true
		default:
		}
	}
	w.waitingBytes.Add(-size)
	return false
}

func (w *logWriter) run() {
	for line := range w.lines {
		// There is nowhere to report a log that cannot be written.
		_, _ = w.out.Write(line.text)
		w.waitingBytes.Add(-int64(len(line.text)))
		if len(w.lines) == 0 {
			w.stalled.Store(false)
			if dropped := w.dropped.Swap(0); dropped > 0 {
				go w.onDropped(dropped)
			}
		}
		close(line.written)
	}
}
