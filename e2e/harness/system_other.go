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

func usageOf(pid int) (Usage, error) {
	out, err := ps(pid, "rss=,time=")
	if err != nil {
		return Usage{}, err
	}
	var rss int64
	var minutes, seconds float64
	_, err = fmt.Sscanf(out, "%d %f:%f", &rss, &minutes, &seconds)
	return Usage{CPU: time.Duration((60*minutes + seconds) * float64(time.Second)), RSS: rss << 10}, err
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
