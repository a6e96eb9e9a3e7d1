// Command conformance runs the public HTTP caching suite, http-cache-tests,
// against Terrace on default settings. It prints each required or optimal test
// that does not pass, and the score. It needs node and npm.
package main

import (
	"cmp"
	"encoding/json"
	"flag"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/e2e/harness"
)

const (
	suiteName    = "http-cache-tests"
	suiteVersion = "0.4.5"

	// onLoopback keeps the suite's origin, which names no address, off the machine's other interfaces.
	onLoopback = `const proto = require('node:net').Server.prototype
const original = proto.listen
proto.listen = function (port) { return original.call(this, { port: Number(port), host: '127.0.0.1' }) }`

	listTests = `const { default: groups } = await import(process.argv[1])
process.stdout.write(JSON.stringify(groups.map(group => group.tests).flat()))`
)

type test struct {
	ID, Kind    string
	BrowserOnly bool     `json:"browser_only"`
	DependsOn   []string `json:"depends_on"`
}

func main() {
	only := flag.String("id", "", "run one test, and show its requests and responses")
	setting := flag.String("set", "", `TOML to add to the config, such as 'cache.set_cookie = "store"'`)
	flag.Parse()
	harness.Patience = 5 * time.Minute
	harness.Program(func(t testing.TB) {
		suite := install(t)
		engine := findEngine(t, suite)
		origin := startOrigin(t, engine)
		node := harness.Start(t, nil, harness.Set("origin", "http://"+origin), *setting)
		report := runNode(t, []string{"npm_config_base=" + node.URL, "npm_package_config_id=" + *only}, filepath.Join(engine, "cli.mjs"))
		if *only != "" {
			fmt.Print(report)
			return
		}

		var tests []test
		var results map[string]json.RawMessage
		must(t, json.Unmarshal([]byte(runNode(t, nil, "--input-type=module", "--eval", listTests, filepath.Join(suite, "tests", "index.mjs"))), &tests))
		must(t, json.Unmarshal([]byte(report), &results))
		score(tests, results)
	})
}

func must(t testing.TB, err error) {
	if err != nil {
		t.Fatal(err)
	}
}

// install fetches the suite into the checkout's .cache, once.
func install(t testing.TB) string {
	prefix := filepath.Join(harness.Root(t), ".cache", suiteName+"-"+suiteVersion)
	suite := filepath.Join(prefix, "node_modules", suiteName)
	if _, err := os.Stat(suite); err != nil {
		npm := exec.Command("npm", "install", "--ignore-scripts", "--prefix", prefix, suiteName+"@"+suiteVersion)
		if output, err := npm.CombinedOutput(); err != nil {
			t.Fatalf("installing the suite with npm: %v\n%s", err, output)
		}
	}
	return suite
}

// findEngine returns the folder that has the suite's client and server.
func findEngine(t testing.TB, suite string) (engine string) {
	must(t, filepath.WalkDir(suite, func(path string, _ fs.DirEntry, err error) error {
		if dir, found := strings.CutSuffix(path, filepath.Join("server", "server.mjs")); found {
			engine = dir
			return fs.SkipAll
		}
		return err
	}))
	if engine == "" {
		t.Fatalf("%s has no server; remove it and try again", suite)
	}
	return engine
}

func startOrigin(t testing.TB, engine string) string {
	dir, address := t.TempDir(), harness.FreeAddress(t)
	_, port, _ := net.SplitHostPort(address)
	preload := filepath.Join(dir, "loopback.cjs")
	must(t, os.WriteFile(preload, []byte(onLoopback), 0o600))
	server := harness.Command{
		Path: "node", Args: []string{"--require", preload, filepath.Join(engine, "server", "server.mjs")}, Dir: dir,
		Env: []string{"npm_config_port=" + port, "npm_config_protocol=http", "npm_config_pidfile=server.pid"},
	}.Start(t)
	harness.Eventually(t, "the suite's origin listens", func() bool {
		conn, err := net.Dial("tcp", address)
		return !server.Running() || err == nil && conn.Close() == nil
	})
	if !server.Running() {
		t.Fatal("the suite's origin did not start")
	}
	return address
}

func runNode(t testing.TB, env []string, args ...string) string {
	return harness.Command{Path: "node", Args: append([]string{"--no-warnings"}, args...), Env: env}.Run(t).WantExit(0).Stdout.String()
}

// score counts the tests for shared caches. One passes only if those that it depends on pass too.
func score(tests []test, results map[string]json.RawMessage) {
	needs := map[string][]string{}
	for _, test := range tests {
		needs[test.ID] = test.DependsOn
	}
	var fault func(id string) string
	fault = func(id string) string {
		for _, needed := range needs[id] {
			if fault(needed) != "" {
				return "needs " + needed
			}
		}
		if result := strings.Join(strings.Fields(string(results[id])), " "); result != "true" {
			return cmp.Or(result, "not run")
		}
		return ""
	}

	for _, kind := range []string{"required", "optimal"} {
		passed, total := 0, 0
		for _, test := range tests {
			if test.BrowserOnly || cmp.Or(test.Kind, "required") != kind {
				continue
			}
			total++
			if why := fault(test.ID); why != "" {
				fmt.Printf("  %s: %s\n", test.ID, why)
			} else {
				passed++
			}
		}
		fmt.Printf("%s: %d of %d\n", kind, passed, total)
	}
}
