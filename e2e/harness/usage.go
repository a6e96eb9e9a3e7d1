package harness

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// Usage is the user and system time spent so far, and the resident memory in bytes.
type Usage struct {
	CPU time.Duration
	RSS int64
}

// FamilyUsage sums a process and all its descendants. It is zero where there is no /proc.
func FamilyUsage(pid int) (total Usage) {
	own, children := map[int]Usage{}, map[int][]int{}
	paths, _ := filepath.Glob("/proc/[0-9]*/stat")
	for _, path := range paths {
		// An error means that the process has ended.
		if s, err := readStat(path); err == nil {
			own[s.pid], children[s.parent] = s.Usage, append(children[s.parent], s.pid)
		}
	}
	for family := []int{pid}; len(family) > 0; family = append(family[1:], children[family[0]]...) {
		total.CPU += own[family[0]].CPU
		total.RSS += own[family[0]].RSS
	}
	return total
}

// stat is a process's or a thread's stat file in /proc.
type stat struct {
	Usage
	pid, parent int
	state       string
}

func readStat(path string) (stat, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return stat{}, err
	}
	// The command's name, field 2 in proc(5), may hold spaces and parentheses.
	pid, rest, _ := strings.Cut(string(data), " ")
	fields := append([]string{pid, ""}, strings.Fields(rest[strings.LastIndexByte(rest, ')')+1:])...)
	if len(fields) < 24 {
		return stat{}, fmt.Errorf("%s has only %d fields", path, len(fields))
	}
	field := func(number int) int {
		n, _ := strconv.Atoi(fields[number-1])
		return n
	}
	const tick = 10 * time.Millisecond
	return stat{
		pid: field(1), state: fields[2], parent: field(4),
		Usage: Usage{CPU: time.Duration(field(14)+field(15)) * tick, RSS: int64(field(24) * os.Getpagesize())},
	}, nil
}
