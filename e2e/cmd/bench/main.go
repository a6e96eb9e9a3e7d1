// Command bench races Terrace against nginx, Varnish and Traffic Server on the
// same work, in one run. Each cache has core 0 and takes its turn, round by
// round; the load and the origin share core 1. The figure is requests per second
// of the cache's own CPU time, which holds even when the load is the bottleneck.
//
// It needs Linux, and Debian's nginx-light, varnish, trafficserver, wrk and nghttp2-client.
package main

import (
	"cmp"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/terrace-cache/terrace/e2e/harness"
)

type workload struct {
	name string
	size int64
	// urls is how many are asked for at random, or 0 if each request has a new one.
	urls     int
	memoryMB int
	noStore  bool
	// logged adds a Terrace with its access log on.
	logged bool
	// protocol is what h2load speaks over TLS: "http/1.1" or "h2".
	protocol string
	// idle is how many connections are left open, in place of any load.
	idle int
}

var workloads = []workload{
	{name: "hit-1k", size: 1 << 10, urls: 2000, memoryMB: 512, logged: true},
	{name: "hit-100k", size: 100 << 10, urls: 500, memoryMB: 512},
	{name: "hit-1m", size: 1 << 20, urls: 50, memoryMB: 512},
	{name: "disk-64k", size: 64 << 10, urls: 4000, memoryMB: 32},
	{name: "miss-16k", size: 16 << 10, memoryMB: 512},
	{name: "pass-1k", size: 1 << 10, urls: 100, memoryMB: 512, noStore: true},
	{name: "tls-1k", size: 1 << 10, urls: 2000, memoryMB: 512, protocol: "http/1.1"},
	{name: "h2-1k", size: 1 << 10, urls: 2000, memoryMB: 512, protocol: "h2"},
	{name: "idle-10k", size: 1 << 10, urls: 1, memoryMB: 512, idle: 10_000},
}

var (
	peerNames = flag.String("peers", "nginx,varnish,ats", "the caches to race")
	rounds    = flag.Int("rounds", 3, "turns for each cache; the median is reported")
	seconds   = flag.Int("seconds", 3, "the length of a turn")
	profiles  = flag.String("profiles", "", "a folder for a CPU profile of Terrace in each workload, taken in a turn of its own")
)

func main() {
	flag.Usage = func() {
		fmt.Fprint(os.Stderr, "usage: bench [flags] [workload…]\n\nworkloads:")
		for _, w := range workloads {
			fmt.Fprint(os.Stderr, " ", w.name)
		}
		fmt.Fprint(os.Stderr, "\n\n")
		flag.PrintDefaults()
	}
	flag.Parse()
	chosen, err := choose(flag.Args())
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(2)
	}
	harness.Program(func(t testing.TB) {
		harness.Binary(t)
		for _, w := range chosen {
			harness.Scope(t, func(t testing.TB) { race(t, w) })
		}
	})
}

func peers() []string { return strings.FieldsFunc(*peerNames, func(c rune) bool { return c == ',' }) }

func choose(names []string) ([]workload, error) {
	if *rounds < 1 || *seconds < 1 {
		return nil, fmt.Errorf("-rounds and -seconds must be at least 1")
	}
	for _, name := range peers() {
		if starters[name] == nil {
			return nil, fmt.Errorf("there is no peer %q; choose among nginx, varnish and ats", name)
		}
	}
	for _, tool := range []string{"taskset", "nginx", "wrk"} {
		if _, err := exec.LookPath(tool); err != nil {
			return nil, fmt.Errorf("%w; on Debian: apt install nginx-light varnish trafficserver wrk nghttp2-client", err)
		}
	}
	if len(names) == 0 {
		return workloads, nil
	}
	var chosen []workload
	for _, name := range names {
		i := slices.IndexFunc(workloads, func(w workload) bool { return w.name == name })
		if i < 0 {
			return nil, fmt.Errorf("there is no workload %q; see -help", name)
		}
		chosen = append(chosen, workloads[i])
	}
	return chosen, nil
}

func race(t testing.TB, w workload) {
	ground := newGround(t, w)
	var caches []*cache
	for _, name := range peers() {
		// Of the peers only nginx is set up for TLS, and for so many connections.
		if name == "nginx" || w.protocol == "" && w.idle == 0 {
			caches = append(caches, starters[name](ground))
		}
	}
	terrace := ground.terrace("terrace", "off")
	caches = append(caches, terrace)
	if w.logged {
		caches = append(caches, ground.terrace("terrace+log", "access.log"))
	}
	for _, c := range caches {
		ground.warm(c)
	}
	if w.idle > 0 {
		for _, c := range caches {
			fmt.Printf("%-9s %-12s %6d bytes a connection\n", w.name, c.name, ground.idleCost(c))
		}
		return
	}

	turns := make([][]turn, len(caches))
	for range *rounds {
		for i, c := range caches {
			turns[i] = append(turns[i], ground.load(c))
		}
	}
	base := median(turns[0], turn.perCPUSecond)
	for i, c := range caches {
		speed := median(turns[i], turn.perCPUSecond)
		fmt.Printf("%-9s %-12s %7.0f/cpu-s %5.2f× %-7s %7.0f/s", w.name, c.name, speed, speed/base, caches[0].name, median(turns[i], turn.perSecond))
		if w.protocol == "" {
			fmt.Printf("  p99 %7.2f ms", median(turns[i], func(t turn) float64 { return t.p99.Seconds() * 1000 }))
		}
		fmt.Printf("  resident %4d MiB\n", harness.FamilyUsage(c.pid).RSS>>20)
	}
	if *profiles != "" {
		ground.profile(terrace)
	}
}

func median(turns []turn, figure func(turn) float64) float64 {
	sorted := slices.SortedFunc(slices.Values(turns), func(a, b turn) int { return cmp.Compare(figure(a), figure(b)) })
	return figure(sorted[len(sorted)/2])
}
