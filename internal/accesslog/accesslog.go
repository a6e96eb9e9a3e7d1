// Package accesslog writes one line for each request, as JSON or text.
//
// Record formats the line and queues it; a goroutine writes the queue out at
// least ten times a second. A sink that stalls or fails never holds a request
// up: lines that find the queue full, or cannot be written, are dropped and
// counted. Lines are formatted by hand, since zap's encoders would cost a large
// share of a cache hit.
package accesslog

import (
	"fmt"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"github.com/terrace-cache/terrace/internal/config"
)

// Entry describes one answered request.
type Entry struct {
	Start                                 time.Time
	Duration                              time.Duration
	Client                                netip.Addr
	Method, Scheme, Host, Target, Version string
	Status                                int
	// Bytes counts the body as sent.
	Bytes int64
	// Cache is "hit" or Cache-Status's fwd, and Detail its detail.
	Cache, Detail      string
	Referer, UserAgent string
}

// Log is an access log. It is safe for concurrent use.
type Log struct {
	log *zap.Logger
	// queue is nil while the log is off.
	queue   atomic.Pointer[queue]
	dropped atomic.Uint64
}

// Open starts the log that cfg describes, which may be off.
func Open(cfg config.Log, log *zap.Logger) (*Log, error) {
	l := &Log{log: log}
	if err := l.Reload(cfg); err != nil {
		return nil, err
	}
	return l, nil
}

// Enabled reports whether Record would do anything.
func (l *Log) Enabled() bool { return l.queue.Load() != nil }

var formatters = sync.Pool{New: func() any { return &formatter{line: make([]byte, 0, 1024)} }}

// Record logs e. It keeps nothing of it, and never waits for the sink.
func (l *Log) Record(e *Entry) {
	f := formatters.Get().(*formatter)
	// A queue refuses a line only after a reload has replaced it.
	for q := l.queue.Load(); q != nil; q = l.queue.Load() {
		if q.add(f.format(e, q.text)) {
			break
		}
	}
	formatters.Put(f)
}

// Reload opens the sink anew, as log rotation needs. On an error the old one stays.
func (l *Log) Reload(cfg config.Log) error {
	if cfg.Access == "off" || cfg.Access == "" {
		l.replace(nil)
		return nil
	}
	file, err := openSink(cfg.Access)
	if err != nil {
		return fmt.Errorf("log.access: %w", err)
	}
	text := cfg.Format == "text" || cfg.Format != "json" && isTerminal(file)
	l.replace(startQueue(file, text, &l.dropped, l.log))
	return nil
}

// Dropped counts the lines lost to a slow or failing sink.
func (l *Log) Dropped() uint64 { return l.dropped.Load() }

// Close writes what is queued, waiting a bounded time, and turns the log off.
func (l *Log) Close() { l.replace(nil) }

func (l *Log) replace(next *queue) {
	if old := l.queue.Swap(next); old != nil {
		old.close()
	}
}

func openSink(name string) (*os.File, error) {
	switch name {
	case "stdout":
		return duplicate(os.Stdout)
	case "stderr":
		return duplicate(os.Stderr)
	}
	// O_NONBLOCK makes a named pipe without a reader an error rather than a hang.
	return os.OpenFile(name, os.O_WRONLY|os.O_APPEND|os.O_CREATE|syscall.O_NONBLOCK, 0o640)
}

// duplicate gives a standard stream another descriptor, since Go ends the
// process when a write to descriptor 1 or 2 finds that its reader has gone.
func duplicate(file *os.File) (*os.File, error) {
	fd, err := unix.FcntlInt(file.Fd(), unix.F_DUPFD_CLOEXEC, 3)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", file.Name(), err)
	}
	return os.NewFile(uintptr(fd), file.Name()), nil
}

// isTerminal avoids File.Fd, which would put a pipe into blocking mode.
func isTerminal(file *os.File) (is bool) {
	raw, err := file.SyscallConn()
	return err == nil && raw.Control(func(fd uintptr) { is = term.IsTerminal(int(fd)) }) == nil && is
}
