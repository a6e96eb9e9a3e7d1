package harness

import (
	"cmp"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
)

// Command describes a process to start.
type Command struct {
	// Path is the program. The default is the terrace binary.
	Path string
	Args []string
	// Env is added to the test's environment, from which TERRACE_* is left out.
	Env []string
	// Dir is the working folder. The default is a temporary one.
	Dir string
	// Wrap is a command that execs the program, such as {"taskset", "-c", "0"} or Ulimit("-n", "64").
	Wrap []string
	// Name labels its log.
	Name string
}

// Ulimit returns a Wrap that sets one of the shell's limits.
func Ulimit(flag, value string) []string {
	return []string{"sh", "-c", `ulimit "$0" "$1" && shift && exec "$@"`, flag, value}
}

// Process is a started Command.
type Process struct {
	Stdout, Stderr Output

	t     testing.TB
	name  string
	cmd   *exec.Cmd
	ended chan struct{}
}

// Run runs terrace with args to its end.
func Run(t testing.TB, args ...string) *Process {
	t.Helper()
	return Command{Args: args}.Run(t)
}

// Run starts the command and waits for its end.
func (c Command) Run(t testing.TB) *Process {
	t.Helper()
	p := c.Start(t)
	p.Wait()
	return p
}

// Start starts the command. It is killed when the test ends, or on Linux when the test's process dies.
func (c Command) Start(t testing.TB) *Process {
	t.Helper()
	if c.Path == "" {
		c.Path = Binary(t)
	}
	scratch := t.TempDir()
	argv := slices.Concat(c.Wrap, []string{c.Path}, c.Args)
	p := &Process{t: t, name: cmp.Or(c.Name, strings.Join(c.Args, " ")), cmd: exec.Command(argv[0], argv[1:]...), ended: make(chan struct{})}
	inherited := slices.DeleteFunc(os.Environ(), func(entry string) bool { return strings.HasPrefix(entry, "TERRACE_") })
	// The race detector sleeps for a second at exit unless told not to.
	p.cmd.Env = slices.Concat(inherited, []string{"GORACE=atexit_sleep_ms=0", "HOME=" + scratch, "XDG_CACHE_HOME=" + scratch, "TMPDIR=" + scratch}, c.Env)
	p.cmd.Dir = cmp.Or(c.Dir, scratch)
	p.cmd.Stdout, p.cmd.Stderr = &p.Stdout, &p.Stderr
	p.cmd.SysProcAttr = childAttributes()
	p.cmd.WaitDelay = 5 * time.Second

	started := make(chan error)
	go func() {
		// The kernel sends the parent-death signal when the starting thread ends, so this one has to stay.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		defer close(p.ended)
		err := p.cmd.Start()
		if started <- err; err == nil {
			_ = p.cmd.Wait() // ProcessState has the outcome.
		}
	}()
	must(t, <-started)
	t.Cleanup(p.finish)
	return p
}

func (p *Process) finish() {
	p.Kill()
	if report := p.Stderr.crashReport(); report != "" {
		p.t.Errorf("%s had a data race or a panic:\n%s", p.name, report)
	} else if log := p.Stderr.tail(); p.t.Failed() && log != "" {
		p.t.Logf("log of %s:\n%s", p.name, log)
	}
}

// PID returns the process's id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Running reports whether the process has yet to end.
func (p *Process) Running() bool {
	select {
	case <-p.ended:
		return false
	default:
		return true
	}
}

// Signal sends a signal, unless the process has ended.
func (p *Process) Signal(signal syscall.Signal) { _ = p.cmd.Process.Signal(signal) }

// Freeze suspends the process until Thaw. Its sockets stay open.
func (p *Process) Freeze() {
	p.t.Helper()
	p.Signal(syscall.SIGSTOP)
	Eventually(p.t, p.name+" is frozen", func() bool { return isStopped(p.PID()) })
}

// Thaw lets a frozen process go on.
func (p *Process) Thaw() { p.Signal(syscall.SIGCONT) }

// Kill ends the process as a crash would.
func (p *Process) Kill() {
	p.Signal(syscall.SIGKILL)
	<-p.ended
}

// Wait returns the exit code, which is -1 after a fatal signal.
func (p *Process) Wait() int {
	p.t.Helper()
	select {
	case <-p.ended:
	case <-time.After(Patience):
		p.t.Fatalf("%s is still running after %s", p.name, Patience)
	}
	return p.cmd.ProcessState.ExitCode()
}

// WantExit waits for the exit code, and for stderr to hold each of the texts.
func (p *Process) WantExit(code int, stderr ...string) *Process {
	p.t.Helper()
	if got := p.Wait(); got != code {
		p.t.Errorf("%s exited %d, want %d", p.name, got, code)
	}
	p.wantIn("stderr", p.Stderr.String(), stderr)
	return p
}

// WantStdout requires each of the texts in what the process has printed.
func (p *Process) WantStdout(texts ...string) *Process {
	p.t.Helper()
	p.wantIn("stdout", p.Stdout.String(), texts)
	return p
}

func (p *Process) wantIn(stream, output string, texts []string) {
	p.t.Helper()
	for _, text := range texts {
		if !strings.Contains(output, text) {
			p.t.Errorf("%s of %s lacks %q:\n%s", stream, p.name, text, output)
		}
	}
}

// WaitLog waits for a line on stderr that contains all of parts, and returns the first.
func (p *Process) WaitLog(parts ...string) string {
	p.t.Helper()
	return p.waitLine(&p.Stderr, parts)
}

// WaitStdout is WaitLog for stdout, where the access log goes.
func (p *Process) WaitStdout(parts ...string) string {
	p.t.Helper()
	return p.waitLine(&p.Stdout, parts)
}

func (p *Process) waitLine(output *Output, parts []string) string {
	p.t.Helper()
	poll(Patience, func() bool { return !p.Running() || len(output.Lines(parts...)) > 0 })
	lines := output.Lines(parts...)
	if len(lines) == 0 {
		p.t.Fatalf("%s (running: %t) wrote no line with %q", p.name, p.Running(), parts)
	}
	return lines[0]
}

// RSS returns the resident memory in bytes. See Race.
func (p *Process) RSS() int64 {
	p.t.Helper()
	usage, err := usageOf(p.PID())
	must(p.t, err)
	return usage.RSS
}

// CPU returns the user and system time spent so far.
func (p *Process) CPU() time.Duration {
	p.t.Helper()
	usage, err := usageOf(p.PID())
	must(p.t, err)
	return usage.CPU
}
