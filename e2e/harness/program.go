package harness

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
)

// Program lets a command that is no test, such as a benchmark, use the harness.
// It runs body, cleans up, also after Ctrl-C, and exits 1 if anything failed.
func Program(body func(t testing.TB)) {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	p := &program{ctx: ctx}
	select {
	case <-spawn(func() { body(p) }):
	case <-ctx.Done():
		p.Error("interrupted")
	}
	stop()
	p.cleanUp()
	removeBinary()
	if p.Failed() {
		os.Exit(1)
	}
}

// Scope runs body, and then stops what it started, as a subtest would. A Fatal ends only the body.
func Scope(t testing.TB, body func(t testing.TB)) {
	ctx, cancel := context.WithCancel(t.Context())
	p := &program{ctx: ctx}
	t.Cleanup(p.cleanUp)
	<-spawn(func() { body(p) })
	cancel()
	p.cleanUp()
	if p.Failed() {
		t.Fail()
	}
}

// spawn gives f a goroutine of its own, which Fatal can end.
func spawn(f func()) <-chan struct{} {
	done := make(chan struct{})
	go func() {
		defer close(done)
		f()
	}()
	return done
}

// program is the part of testing.TB that makes sense outside a test. The rest panics.
type program struct {
	testing.TB
	ctx    context.Context
	failed atomic.Bool

	mu       sync.Mutex
	cleanups []func()
}

func (p *program) Name() string                      { return "program" }
func (p *program) Helper()                           {}
func (p *program) Context() context.Context          { return p.ctx }
func (p *program) Fail()                             { p.failed.Store(true) }
func (p *program) Failed() bool                      { return p.failed.Load() }
func (p *program) FailNow()                          { p.Fail(); runtime.Goexit() }
func (p *program) Log(args ...any)                   { fmt.Fprintln(os.Stderr, args...) }
func (p *program) Logf(format string, args ...any)   { p.Log(fmt.Sprintf(format, args...)) }
func (p *program) Error(args ...any)                 { p.Log(args...); p.Fail() }
func (p *program) Errorf(format string, args ...any) { p.Logf(format, args...); p.Fail() }
func (p *program) Fatal(args ...any)                 { p.Log(args...); p.FailNow() }
func (p *program) Fatalf(format string, args ...any) { p.Logf(format, args...); p.FailNow() }

func (p *program) TempDir() string {
	dir, err := os.MkdirTemp("", "terrace-")
	must(p, err)
	p.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

func (p *program) Cleanup(f func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.cleanups = append(p.cleanups, f)
}

func (p *program) cleanUp() {
	p.mu.Lock()
	cleanups := p.cleanups
	p.cleanups = nil
	p.mu.Unlock()
	for i := len(cleanups) - 1; i >= 0; i-- {
		<-spawn(cleanups[i])
	}
}
