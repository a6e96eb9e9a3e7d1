package main

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/terrace-cache/terrace/e2e/harness"
)

var browserFields = []string{
	"User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 Chrome/140.0 Safari/537.36",
	"Accept: text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8",
	"Accept-Encoding: gzip, deflate, br, zstd",
	"Accept-Language: en-US,en;q=0.9",
}

// turn is what one cache did under one spell of load.
type turn struct {
	// answers counts the successful ones.
	answers  float64
	cpu, p99 time.Duration
}

func (t turn) perCPUSecond() float64 { return t.answers / t.cpu.Seconds() }
func (t turn) perSecond() float64    { return t.answers / float64(*seconds) }

func (g *ground) url(c *cache) string {
	if g.protocol != "" {
		return "https://" + c.address
	}
	return "http://" + c.address
}

func target(index int) string { return fmt.Sprint("/o/", index) }

// warm asks for every URL twice, and checks the answers.
func (g *ground) warm(c *cache) {
	client := harness.NewClient(g.t, g.url(c), host)
	client.HTTP.Transport.(*http.Transport).TLSClientConfig = &tls.Config{RootCAs: g.ca.Pool, ServerName: host}
	want := g.body().Text()
	for i := range 2 * g.urls {
		if client.Get(target(i%g.urls), browserFields...).WantStatus(http.StatusOK).WantBody(want); g.t.Failed() {
			g.t.Fatalf("%s gave a wrong answer", c.name)
		}
	}
}

func (g *ground) load(c *cache) turn {
	command, read := g.wrk, g.readWrk
	if g.protocol != "" {
		command, read = g.h2load, g.readH2load
	}
	run := command(c)
	run.Wrap = []string{"taskset", "-c", loadCore}
	for _, field := range browserFields {
		run.Args = append(run.Args, "-H", field)
	}
	before := harness.FamilyUsage(c.pid).CPU
	report := run.Run(g.t).WantExit(0).Stdout.String()
	t := read(report)
	t.cpu = harness.FamilyUsage(c.pid).CPU - before
	return t
}

func (g *ground) wrk(c *cache) harness.Command {
	script := fmt.Sprintf(`local serial = 0
		request = function() serial = serial + 1; return wrk.format(nil, "/new/%d/" .. serial) end`, time.Now().UnixNano())
	if g.urls > 0 {
		script = fmt.Sprintf(`local requests = {}
		init = function() for index = 0, %d do table.insert(requests, wrk.format(nil, "/o/" .. index)) end end
		request = function() return requests[math.random(#requests)] end`, g.urls-1)
	}
	return harness.Command{Path: "wrk", Args: []string{
		"--threads", "1", "--connections", "64", "--duration", fmt.Sprint(*seconds), "--latency",
		"--script", g.write(g.t.TempDir(), "load.lua", script), "-H", "Host: " + host, g.url(c),
	}}
}

func (g *ground) readWrk(report string) turn {
	t := turn{answers: g.number(report, `(\d+) requests in`)}
	if strings.Contains(report, "Non-2xx") {
		failures := g.number(report, `Non-2xx or 3xx responses: (\d+)`)
		g.t.Logf("%.0f errors are not counted", failures)
		t.answers -= failures
	}
	var err error
	t.p99, err = time.ParseDuration(g.find(report, `(?m)^\s+99%\s+(\S+)`))
	g.must(err)
	return t
}

func (g *ground) h2load(c *cache) harness.Command {
	var urls bytes.Buffer
	for index := range g.urls {
		fmt.Fprintln(&urls, g.url(c)+target(index))
	}
	args := []string{
		"--clients", "64", "--duration", fmt.Sprint(*seconds), "--input-file", g.write(g.t.TempDir(), "urls", urls.String()),
		"--tls13-ciphers", "TLS_AES_128_GCM_SHA256", "-H", ":authority: " + host,
	}
	if g.protocol == "h2" {
		return harness.Command{Path: "h2load", Args: append(args, "--max-concurrent-streams", "8")}
	}
	return harness.Command{Path: "h2load", Args: append(args, "--h1")}
}

func (g *ground) readH2load(report string) turn {
	if got := g.find(report, `Application protocol: (\S+)`); got != g.protocol {
		g.t.Fatalf("h2load spoke %s, not %s", got, g.protocol)
	}
	return turn{answers: g.number(report, `status codes: (\d+) 2xx`)}
}

func (g *ground) find(report, pattern string) string {
	match := regexp.MustCompile(pattern).FindStringSubmatch(report)
	if match == nil {
		g.t.Fatalf("%q is not in this report:\n%s", pattern, report)
	}
	return match[1]
}

func (g *ground) number(report, pattern string) float64 {
	n, err := strconv.ParseFloat(g.find(report, pattern), 64)
	g.must(err)
	return n
}

// idleCost returns by how many bytes a cache grows for each connection that has had a hit and stays open.
func (g *ground) idleCost(c *cache) int64 {
	before := harness.FamilyUsage(c.pid).RSS
	request := harness.Head(append([]string{"GET " + target(0) + " HTTP/1.1", "Host: " + host}, browserFields...)...)
	conns := make([]*harness.Conn, g.idle)
	for i := range conns {
		conns[i] = harness.Dial(g.t, c.address)
		conns[i].Send(request).Response(http.MethodGet).WantStatus(http.StatusOK)
	}
	cost := (harness.FamilyUsage(c.pid).RSS - before) / int64(g.idle)
	for _, conn := range conns {
		g.must(conn.Close())
	}
	return cost
}

// profile writes a CPU profile of Terrace under load.
func (g *ground) profile(c *cache) {
	taken := harness.Background(g.t, func() *harness.Response {
		return c.node.Admin.Get(fmt.Sprint("/debug/pprof/profile?seconds=", *seconds))
	})
	g.load(c)
	g.must(os.MkdirAll(*profiles, 0o755))
	g.write(*profiles, g.name+".pprof", taken().WantStatus(http.StatusOK).Body)
}
