// Package harness runs the built terrace binary against mock origins on
// loopback, so that a scenario is a few readable lines:
//
//	func TestPurgeByTag(t *testing.T) {
//		t.Parallel()
//		origin := harness.NewOrigin(t)
//		origin.Reply("/tea", "green", "Surrogate-Key: products")
//		node := harness.Start(t, origin, `memory.size = "8MiB"`)
//
//		node.Get("/tea").Stored()
//		node.Get("/tea").HitIn("memory").WantBody("green")
//		node.PurgeTags("products")
//		node.Get("/tea").Miss()
//		origin.WantCount("/tea", 2)
//	}
//
// It sees the product only as a user does, and imports none of it. Everything
// that it starts ends with the test. A data race or a panic in a node fails the
// test, and a failed test prints its nodes' logs. Headers are written as
// "Name: value". Requests and their assertions may be made from any goroutine;
// whatever starts, stops or waits belongs on the test's own.
//
// TERRACE_LONG=1 selects full-size runs. TERRACE_BINARY names a binary to use
// instead of building one.
package harness

import (
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

// Patience bounds every wait. It is long so that a loaded machine is no failure.
var Patience = Scale(30*time.Second, 5*time.Minute)

// Long reports whether this is a full-size run.
func Long() bool { return os.Getenv("TERRACE_LONG") == "1" }

// Scale picks a scenario's size.
func Scale[T any](small, long T) T {
	if Long() {
		return long
	}
	return small
}

// Race reports whether this program has the race detector. Its nodes then have
// it too, which multiplies their resident memory.
func Race() bool {
	build, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(build.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// Main is the TestMain of a package that uses the harness.
func Main(m *testing.M) {
	// Scenarios mostly wait, so more run at once than there are cores. -parallel still overrides this.
	_ = flag.Set("test.parallel", Scale("8", "2"))
	m.Run() // The test binary exits with its result.
	removeBinary()
}

// Eventually polls until condition holds, and ends the test if that takes longer than Patience.
func Eventually(t testing.TB, what string, condition func() bool) {
	t.Helper()
	Within(t, Patience, what, condition)
}

// Within is Eventually for a bound that is itself promised.
func Within(t testing.TB, limit time.Duration, what string, condition func() bool) {
	t.Helper()
	if !poll(limit, condition) {
		t.Fatalf("waited %s for this in vain: %s", limit, what)
	}
}

func poll(limit time.Duration, condition func() bool) bool {
	deadline := time.Now().Add(limit)
	for pause := time.Millisecond; ; pause = min(2*pause, 40*time.Millisecond) {
		late := time.Now().After(deadline)
		if condition() {
			return true
		}
		if late {
			return false
		}
		time.Sleep(pause)
	}
}

// must ends the test if its set-up fails.
func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

var (
	buildDir  string
	buildOnce = sync.OnceValues(build)
)

// Binary returns the path of the terrace binary, which is built on first use.
func Binary(t testing.TB) string {
	t.Helper()
	path, err := buildOnce()
	must(t, err)
	return path
}

var findRoot = sync.OnceValues(func() (string, error) {
	out, err := exec.Command("go", "env", "GOMOD").Output()
	return filepath.Dir(strings.TrimSpace(string(out))), err
})

// Root returns the top folder of the checkout.
func Root(t testing.TB) string {
	t.Helper()
	root, err := findRoot()
	must(t, err)
	return root
}

func build() (string, error) {
	if path := os.Getenv("TERRACE_BINARY"); path != "" {
		return filepath.Abs(path)
	}
	root, err := findRoot()
	if err != nil {
		return "", fmt.Errorf("finding the checkout: %w", err)
	}
	// go test reuses a result until a file or folder that the test opened changes.
	_ = filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && path != root && entry.Name()[0] == '.' {
			return fs.SkipDir
		}
		return nil
	})
	if buildDir, err = os.MkdirTemp("", "terrace-build-"); err != nil {
		return "", err
	}
	path := filepath.Join(buildDir, "terrace")
	args := []string{"build", "-buildvcs=false", "-ldflags=-w", "-o", path}
	cgo := "CGO_ENABLED=0"
	if Race() {
		args, cgo = append(args, "-race"), "CGO_ENABLED=1"
	}
	cmd := exec.Command("go", append(args, "./cmd/terrace")...)
	cmd.Dir, cmd.Env = root, append(os.Environ(), cgo)
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building terrace: %w\n%s", err, out)
	}
	return path, nil
}

func removeBinary() {
	if buildDir != "" {
		os.RemoveAll(buildDir)
	}
}
