package harness

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func childAttributes() *syscall.SysProcAttr { return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} }

func usageOf(pid int) (Usage, error) {
	s, err := readStat(fmt.Sprintf("/proc/%d/stat", pid))
	return s.Usage, err
}

func isStopped(pid int) bool {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stat", pid))
	for _, thread := range threads {
		if s, err := readStat(thread); err == nil && s.state != "T" {
			return false
		}
	}
	return true
}

// hasConnection reports whether a process holds the TCP connection between two local ports.
func hasConnection(pid, from, to int) bool {
	table, _ := os.ReadFile("/proc/net/tcp")
	local, remote := fmt.Sprintf(":%04X", from), fmt.Sprintf(":%04X", to)
	descriptors, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid))
	for line := range strings.Lines(string(table)) {
		if !strings.Contains(line, local) {
			continue
		}
		fields := strings.Fields(line)
		if len(fields) < 10 || !strings.HasSuffix(fields[1], local) || !strings.HasSuffix(fields[2], remote) {
			continue
		}
		for _, descriptor := range descriptors {
			if target, _ := os.Readlink(descriptor); target == "socket:["+fields[9]+"]" {
				return true
			}
		}
	}
	return false
}

// holdPort keeps a closed listener's port from being handed to another test.
// A socket that is bound but does not listen refuses connections, and still
// lets a server that names the port have it.
func holdPort(t testing.TB, address string) {
	fd, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	if err != nil {
		return
	}
	t.Cleanup(func() { syscall.Close(fd) })
	_ = syscall.SetsockoptInt(fd, syscall.SOL_SOCKET, syscall.SO_REUSEADDR, 1)
	_ = syscall.Bind(fd, &syscall.SockaddrInet4{Port: portOf(address), Addr: [4]byte{127, 0, 0, 1}})
}
