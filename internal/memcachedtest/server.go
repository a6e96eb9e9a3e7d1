// Package memcachedtest runs real Memcached servers for tests, and obtains the
// program if it is missing. It never skips a test.
package memcachedtest

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
)

const patience = 20 * time.Second

// Server is a Memcached process on a loopback port. Its methods fail the test
// on an error, and are not safe for concurrent use.
type Server struct {
	t       testing.TB
	binary  string
	args    []string
	port    int
	process *process
	frozen  bool
}

// Start runs Memcached with any further arguments until the test ends.
func Start(t testing.TB, args ...string) *Server {
	t.Helper()
	binary, err := Binary()
	if err != nil {
		t.Fatal(err)
	}
	// Port -1 has Memcached choose a free one.
	s := &Server{t: t, binary: binary, args: args, port: -1}
	s.must(s.launch())
	t.Cleanup(s.Stop)
	return s
}

// Addr returns the server's host and port, which a restart keeps.
func (s *Server) Addr() string { return "127.0.0.1:" + strconv.Itoa(s.port) }

// Stop kills the server, if it runs.
func (s *Server) Stop() {
	if s.process != nil {
		s.process.kill()
		s.process, s.frozen = nil, false
	}
}

// Restart starts an empty server on the same port, stopping the old one first.
func (s *Server) Restart() {
	s.t.Helper()
	s.Stop()
	// An outgoing connection may have borrowed the port in the meantime.
	err := s.launch()
	for end := time.Now().Add(patience); err != nil && time.Now().Before(end); err = s.launch() {
		time.Sleep(100 * time.Millisecond)
	}
	s.must(err)
}

// Freeze suspends the server: it still takes connections, and answers nothing.
func (s *Server) Freeze() {
	s.t.Helper()
	if s.frozen {
		return
	}
	s.signal(syscall.SIGSTOP)
	s.frozen = true
	var err error = syscall.EINTR
	for errors.Is(err, syscall.EINTR) {
		_, err = syscall.Wait4(s.process.cmd.Process.Pid, nil, syscall.WUNTRACED, nil)
	}
	s.must(err)
}

// Thaw lets a frozen server go on.
func (s *Server) Thaw() {
	s.t.Helper()
	s.signal(syscall.SIGCONT)
	s.frozen = false
}

// Flush drops every item.
func (s *Server) Flush() {
	s.t.Helper()
	conn, err := net.DialTimeout("tcp", s.Addr(), patience)
	s.must(err)
	defer conn.Close()
	s.must(conn.SetDeadline(time.Now().Add(patience)))
	_, err = io.WriteString(conn, "flush_all\r\n")
	s.must(err)
	if reply, err := bufio.NewReader(conn).ReadString('\n'); reply != "OK\r\n" {
		s.t.Fatalf("memcached: flush_all gave %q, %v", reply, err)
	}
}

func (s *Server) signal(signal syscall.Signal) {
	s.t.Helper()
	if s.process == nil {
		s.t.Fatal("memcached: the server is stopped")
	}
	s.must(s.process.cmd.Process.Signal(signal))
}

func (s *Server) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatalf("memcached: %v", err)
	}
}

// launch starts the process and waits for the file in which it names its port.
func (s *Server) launch() error {
	dir, err := os.MkdirTemp("", "memcached")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	portFile := filepath.Join(dir, "port")

	args := []string{"-l", "127.0.0.1", "-p", strconv.Itoa(s.port), "-U", "0", "-t", "2"}
	if os.Geteuid() == 0 {
		args = append(args, "-u", "root")
	}
	var output bytes.Buffer
	cmd := exec.Command(s.binary, append(args, s.args...)...)
	cmd.Env = append(os.Environ(), "MEMCACHED_PORT_FILENAME="+portFile)
	cmd.Stderr = &output
	p, err := startProcess(cmd)
	if err != nil {
		return err
	}
	for end := time.Now().Add(patience); p.running() && time.Now().Before(end); time.Sleep(2 * time.Millisecond) {
		text, _ := os.ReadFile(portFile)
		if _, err := fmt.Sscanf(string(text), "TCP INET: %d\n", &s.port); err == nil {
			s.process = p
			return nil
		}
	}
	p.kill()
	return fmt.Errorf("did not start: %s", strings.TrimSpace(output.String()))
}
