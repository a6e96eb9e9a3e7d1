package memcachedtest

import (
	"os"
	"os/exec"
	"strconv"
)

// process is a child that cannot outlive this process, however that ends.
type process struct {
	cmd    *exec.Cmd
	exited chan struct{}
}

// watchdogScript kills a process when its own input ends, which happens when
// the test process dies. Unlike a parent-death signal this works on macOS too.
const watchdogScript = `trap '' INT TERM HUP QUIT; read -r line; kill -KILL "$0"`

func startProcess(cmd *exec.Cmd) (*process, error) {
	input, lifeline, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer input.Close()
	if err := cmd.Start(); err != nil {
		lifeline.Close()
		return nil, err
	}
	watchdog := exec.Command("/bin/sh", "-c", watchdogScript, strconv.Itoa(cmd.Process.Pid))
	watchdog.Stdin = input
	watchErr := watchdog.Start()

	p := &process{cmd: cmd, exited: make(chan struct{})}
	go func() {
		defer close(p.exited)
		defer lifeline.Close()
		_ = cmd.Wait()
		if watchErr == nil {
			// The child's id is free for reuse now, so the watchdog must not fire.
			_ = watchdog.Process.Kill()
			_ = watchdog.Wait()
		}
	}()
	if watchErr != nil {
		p.kill()
		return nil, watchErr
	}
	return p, nil
}

func (p *process) running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

func (p *process) kill() {
	_ = p.cmd.Process.Kill()
	<-p.exited
}
