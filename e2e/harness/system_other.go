//go:build !linux

package harness

import (
	"fmt"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
)

func childAttributes() *syscall.SysProcAttr { return nil }

func ps(pid int, columns string) (string, error) {
	out, err := exec.Command("ps", "-o", columns, "-p", strconv.Itoa(pid)).Output()
	return strings.TrimSpace(string(out)), err
}

func usage(pid int) (rss int64, cpu time.Duration, err error) {
	out, err := ps(pid, "rss=,time=")
	if err != nil {
		return 0, 0, err
	}
	var minutes, seconds float64
	_, err = fmt.Sscanf(out, "%d %f:%f", &rss, &minutes, &seconds)
	return rss << 10, time.Duration((60*minutes + seconds) * float64(time.Second)), err
}

func isStopped(pid int) bool {
	state, _ := ps(pid, "state=")
	return strings.HasPrefix(state, "T")
}

func hasConnection(pid, from, to int) bool {
	out, _ := exec.Command("lsof", "-nP", "-a", "-p", strconv.Itoa(pid), "-iTCP").Output()
	return strings.Contains(string(out), fmt.Sprintf(":%d->127.0.0.1:%d ", from, to))
}

// holdPort has no equivalent here: a bound socket would keep the restarted server out too.
func holdPort(testing.TB, string) {}
