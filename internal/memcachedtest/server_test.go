package memcachedtest

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"
)

// ask returns the first line of the reply to a command, or "" if none comes in time.
func ask(addr, command string, wait time.Duration) string {
	conn, err := net.Dial("tcp", addr)
	if err != nil {
		return ""
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(wait))
	_, _ = io.WriteString(conn, command+"\r\n")
	line, _ := bufio.NewReader(conn).ReadString('\n')
	return strings.TrimSpace(line)
}

func TestLifeOfAServer(t *testing.T) {
	s := Start(t)
	addr := s.Addr()
	expect := func(when, command, want string, wait time.Duration) {
		t.Helper()
		if got := ask(addr, command, wait); got != want {
			t.Fatalf("%s: %q gave %q, want %q", when, command, got, want)
		}
	}
	const add = "add k 0 0 1\r\nx"
	expect("new", add, "STORED", patience)
	s.Freeze()
	expect("frozen", "get k", "", 100*time.Millisecond)
	s.Thaw()
	expect("thawed", add, "NOT_STORED", patience)
	s.Flush()
	expect("flushed", add, "STORED", patience)
	s.Stop()
	expect("stopped", "get k", "", patience)
	s.Restart()
	expect("restarted", add, "STORED", patience)
}

func TestServerDiesWithTheTestProcess(t *testing.T) {
	if os.Getenv("MEMCACHEDTEST_CHILD") != "" {
		s := Start(t)
		s.Freeze()
		fmt.Println(s.Addr())
		_, _ = io.Copy(io.Discard, os.Stdin)
		return
	}
	child := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	child.Env = append(os.Environ(), "MEMCACHEDTEST_CHILD=1")
	if _, err := child.StdinPipe(); err != nil {
		t.Fatal(err)
	}
	output, err := child.StdoutPipe()
	if err != nil {
		t.Fatal(err)
	}
	if err := child.Start(); err != nil {
		t.Fatal(err)
	}
	line, _ := bufio.NewReader(output).ReadString('\n')
	listening := func() bool {
		conn, err := net.Dial("tcp", strings.TrimSpace(line))
		return err == nil && conn.Close() == nil
	}
	started := listening()
	_ = child.Process.Kill()
	_ = child.Wait()
	if !started {
		t.Fatalf("the child said %q", line)
	}
	for end := time.Now().Add(patience); listening(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(end) {
			t.Fatal("Memcached outlived the test process")
		}
	}
}

func TestSaysWhatToInstall(t *testing.T) {
	for _, name := range []string{"PATH", "HOME", "XDG_CACHE_HOME"} {
		t.Setenv(name, t.TempDir())
	}
	if _, err := find(); err == nil || !strings.Contains(err.Error(), "install") || strings.Contains(err.Error(), "\n") {
		t.Errorf("got %v, want one line on what to install", err)
	}
}
