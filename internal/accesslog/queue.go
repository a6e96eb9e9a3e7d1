package accesslog

import (
	"bytes"
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

const (
	// maxQueued bounds the bytes that wait while as many again are being written.
	maxQueued = 2 << 20
	// batchSize is how much is worth writing before flushInterval is up.
	batchSize     = 128 << 10
	flushInterval = 100 * time.Millisecond
	closeTimeout  = 2 * time.Second
	warnInterval  = 10 * time.Second
)

type sink interface {
	zapcore.WriteSyncer
	io.Closer
}

// queue carries lines to one sink.
type queue struct {
	sink    sink
	text    bool
	dropped *atomic.Uint64
	log     *zap.Logger

	mu     sync.Mutex
	lines  []byte
	closed bool

	wake chan struct{}
	done chan struct{}

	// The rest belongs to run. torn says that the sink ends in part of a line.
	torn     bool
	reported uint64
	warned   time.Time
}

func startQueue(to sink, text bool, dropped *atomic.Uint64, log *zap.Logger) *queue {
	q := &queue{
		sink: to, text: text, dropped: dropped, log: log, reported: dropped.Load(),
		lines: make([]byte, 0, 2*batchSize), wake: make(chan struct{}, 1), done: make(chan struct{}),
	}
	go q.run()
	return q
}

// add queues or drops a line. It returns false, having done neither, if the queue is closed.
func (q *queue) add(line []byte) bool {
	q.mu.Lock()
	before := len(q.lines)
	open, fits := !q.closed, before+len(line) <= maxQueued
	if open && fits {
		q.lines = append(q.lines, line...)
	}
	q.mu.Unlock()
	if open && !fits {
		q.dropped.Add(1)
	} else if before < batchSize && before+len(line) >= batchSize {
		q.signal()
	}
	return open
}

func (q *queue) signal() {
	select {
	case q.wake <- struct{}{}:
	default:
	}
}

func (q *queue) run() {
	defer close(q.done)
	ticker := time.NewTicker(flushInterval)
	defer ticker.Stop()
	batch := make([]byte, 0, 2*batchSize)
	for closed := false; !closed; {
		select {
		case <-q.wake:
		case <-ticker.C:
		}
		q.mu.Lock()
		batch, q.lines, closed = q.lines, batch[:0], q.closed
		q.mu.Unlock()
		q.report(q.write(batch))
	}
	_ = q.sink.Sync() // pipes and terminals cannot
	if err := q.sink.Close(); err != nil {
		q.log.Warn("closing the access log", zap.Error(err))
	}
}

func (q *queue) write(batch []byte) (err error) {
	if len(batch) == 0 {
		return nil
	}
	if q.torn {
		_, err = q.sink.Write([]byte{'\n'})
	}
	n := 0
	if err == nil {
		n, err = q.sink.Write(batch)
		q.torn = n > 0 && batch[n-1] != '\n'
	}
	q.dropped.Add(uint64(bytes.Count(batch[n:], []byte{'\n'})))
	return err
}

func (q *queue) report(err error) {
	dropped := q.dropped.Load()
	if dropped == q.reported || time.Since(q.warned) < warnInterval {
		return
	}
	if err == nil {
		err = errors.New("lines came faster than they could be written")
	}
	q.log.Warn("access log lines dropped", zap.Uint64("lines", dropped-q.reported), zap.Error(err))
	q.reported, q.warned = dropped, time.Now()
}

// close leaves a stalled sink to the goroutine, which closes it if the write ever returns.
func (q *queue) close() {
	q.mu.Lock()
	q.closed = true
	q.mu.Unlock()
	q.signal()
	select {
	case <-q.done:
	case <-time.After(closeTimeout):
		q.log.Warn("the access log is stalled, and its last lines may be lost")
	}
}
