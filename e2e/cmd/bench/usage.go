package main

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// usage is that of a process and all its descendants.
type usage struct {
	cpu      time.Duration
	resident int64
}

func usageOf(pid int) usage {
	own, children := map[int]usage{}, map[int][]int{}
	paths, _ := filepath.Glob("/proc/[0-9]*/stat")
	for _, path := range paths {
		stat, err := os.ReadFile(path)
		if err != nil {
			continue // The process has ended.
		}
		// The fields after the command's name, of which proc(5) numbers the first 3.
		fields := strings.Fields(string(stat)[strings.LastIndexByte(string(stat), ')')+1:])
		field := func(number int) int {
			n, _ := strconv.Atoi(fields[number-3])
			return n
		}
		id, _ := strconv.Atoi(filepath.Base(filepath.Dir(path)))
		const tick = 10 * time.Millisecond
		own[id] = usage{time.Duration(field(14)+field(15)) * tick, int64(field(24) * os.Getpagesize())}
		children[field(4)] = append(children[field(4)], id)
	}

	var total usage
	for family := []int{pid}; len(family) > 0; family = append(family[1:], children[family[0]]...) {
		total.cpu += own[family[0]].cpu
		total.resident += own[family[0]].resident
	}
	return total
}
