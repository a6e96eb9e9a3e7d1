package demo

import (
	"errors"
	"fmt"
	"net"
	"os/exec"
	"time"
)

type memcached struct {
	addr string
	cmd  *exec.Cmd
}

// startMemcached runs the installed Memcached on a free loopback port.
func startMemcached() (*memcached, error) {
	binary, err := exec.LookPath("memcached")
	if err != nil {
		return nil, errors.New("memcached is not installed")
	}
	probe, err := net.Listen("tcp", freePort)
	if err != nil {
		return nil, err
	}
	m := &memcached{addr: probe.Addr().String()}
	probe.Close()
	host, port, _ := net.SplitHostPort(m.addr)
	m.cmd = exec.Command(binary, "-l", host, "-p", port, "-U", "0", "-m", "64")
	m.cmd.SysProcAttr = childAttributes()
	if err := m.cmd.Start(); err != nil {
		return nil, fmt.Errorf("memcached did not start: %w", err)
	}
	for deadline := time.Now().Add(5 * time.Second); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		if conn, err := net.Dial("tcp", m.addr); err == nil {
			conn.Close()
			return m, nil
		}
	}
	m.stop()
	return nil, errors.New("memcached did not start listening")
}

func (m *memcached) stop() {
	_ = m.cmd.Process.Kill() // It may have ended already.
	_ = m.cmd.Wait()
}
