package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/terrace-cache/terrace/e2e/harness"
)

// mountDataDir gives a node's next start a file system that only it sees, and that ends
// with it. It reports false if the test may not mount one.
func mountDataDir(node *harness.Node, kind, options string) bool {
	wrap := []string{"unshare", "-rm", "sh", "-c", `mkdir -p "$0" && mount -t "$1" -o "$2" none "$0" && shift 2 && exec "$@"`, node.DataDir, kind, options}
	if exec.Command(wrap[0], append(wrap[1:], "true")...).Run() != nil {
		return false
	}
	node.Wrap = wrap
	return true
}

// fillFileSystem uses up the space of a node's own file system, until free is called.
func fillFileSystem(t *testing.T, node *harness.Node) (free func() error) {
	path := fmt.Sprintf("/proc/%d/root%s/ballast", node.PID(), node.DataDir)
	file, err := os.Create(path)
	for block := make([]byte, 1<<20); err == nil; {
		_, err = file.Write(block)
	}
	if file.Close(); !errors.Is(err, syscall.ENOSPC) {
		t.Fatal(err)
	}
	return func() error { return os.Remove(path) }
}

// forbidWrites makes each of a node's writes to a file fail, until free is called.
func forbidWrites(t *testing.T, node *harness.Node) (free func() error) {
	var old unix.Rlimit
	if err := errors.Join(
		unix.Prlimit(node.PID(), unix.RLIMIT_FSIZE, nil, &old),
		unix.Prlimit(node.PID(), unix.RLIMIT_FSIZE, &unix.Rlimit{Max: old.Max}, nil),
	); err != nil {
		t.Fatal(err)
	}
	return func() error { return unix.Prlimit(node.PID(), unix.RLIMIT_FSIZE, &old, nil) }
}

func TestR23AFullDiskBreaksNoResponseAndComesBackUnaided(t *testing.T) {
	t.Parallel()
	origin, gate := harness.NewOrigin(t), harness.NewGate(t)
	film := harness.Content{Seed: "film", Size: harness.Scale[int64](4, 64) << 20}
	origin.Handle("/film", gate.Midway(film.Text(), "Content-Type: video/mp4"))
	during := harness.NewStock(t, origin, "during", harness.Scale(30, 600), bucketBody, blockBody, blockBody, chunkedBody)
	after := harness.NewStock(t, origin, "after", harness.Scale(100, 2000), bucketBody, blockBody)
	size := harness.Scale[int64](32, 256) << 20
	node, exhaust := harness.NewNode(t, origin, tierSizes(2<<20, size), `memory.max_objects = 10`), forbidWrites
	if mountDataDir(node, "tmpfs", fmt.Sprint("size=", 2*size)) {
		exhaust = fillFileSystem
	}
	node.Start()

	viewer := node.Open(harness.Request{Target: "/film"})
	harness.Eventually(t, "the fill reaches the disk", func() bool { return node.Tier("disk").Writes > 0 })
	free := exhaust(t, node)
	gate.Open()
	viewer.WantContent(film, 0, film.Size)
	for range 2 {
		during.Fetch(node)
		node.Open(harness.Request{Target: "/film"}).WantContent(film, 0, film.Size)
	}
	node.WaitLog("disk write failed")
	if errors := node.Tier("disk").Errors; errors == 0 {
		t.Error("the status counts no error")
	}

	if err := free(); err != nil {
		t.Fatal(err)
	}
	harness.Eventually(t, "the disk is in use again", func() bool {
		fetchAtTheDisksPace(node, after)
		return node.Tier("disk").Healthy && after.Look(node).Hits == after.Count
	})
}

func TestR23APurgeThatCannotBeWrittenAppliesAndSaysSo(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	pages := harness.NewStock(t, origin, "pages", 20, bucketBody, blockBody)
	node := harness.Start(t, origin)
	pages.Fetch(node)
	node.Restart()

	free := forbidWrites(t, node)
	node.TryPurge(harness.Purge{Tags: []string{"pages"}}).WantStatus(http.StatusServiceUnavailable).WantBodyContains("not-durable")
	pages.Look(node).WantNoHit()
	if err := free(); err != nil {
		t.Fatal(err)
	}
	harness.Eventually(t, "the ledger is written again", func() bool { return node.Status().Ledger.Durable })
	node.Kill()
	node.Start()
	pages.Look(node).WantNoHit()
}

// procField returns a value from one of the lists of "name: value" in a process's folder.
func procField(t *testing.T, node *harness.Node, file, name, format string) (value int64) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", node.PID(), file))
	if err == nil {
		_, rest, _ := strings.Cut(string(text), name+":")
		_, err = fmt.Sscanf(rest, format, &value)
	}
	if err != nil {
		t.Fatal(err)
	}
	return value
}

func bytesRead(t *testing.T, node *harness.Node) int64 {
	return procField(t, node, "io", "rchar", "%d")
}

func usesDirectIO(t *testing.T, node *harness.Node) bool {
	descriptors, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", node.PID()))
	for _, descriptor := range descriptors {
		if path, _ := os.Readlink(descriptor); strings.HasSuffix(path, "/cache/blocks") {
			return procField(t, node, "fdinfo/"+filepath.Base(descriptor), "flags", "%o")&syscall.O_DIRECT != 0
		}
	}
	t.Fatal("the block cache's file is not open")
	return false
}

func TestDirectIOIsUsedOrItsRefusalIsLogged(t *testing.T) {
	t.Parallel()
	for _, place := range []string{"temporary folder", "ramfs"} {
		t.Run(place, func(t *testing.T) {
			t.Parallel()
			origin := harness.NewOrigin(t)
			pages := harness.NewStock(t, origin, "pages", 40, bucketBody, blockBody)
			node := harness.NewNode(t, origin, `disk.direct_io = true`, `memory.max_objects = 5`)
			mustRefuse := place == "ramfs" && mountDataDir(node, "ramfs", "mode=700")
			node.Start()

			refused := len(node.Stderr.Lines("direct I/O refused")) > 0
			if direct := usesDirectIO(t, node); direct == refused || direct && mustRefuse {
				t.Errorf("direct I/O is in use: %t; its refusal is logged: %t", direct, refused)
			}
			fetchAtTheDisksPace(node, pages)
			pages.Fetch(node).WantHits(100, 100)
		})
	}
}

func TestAStartAndARangeReadLittleOfTheDisk(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	size := harness.Scale[int64](12, 1024) << 20
	films := harness.NewStock(t, origin, "films", 1, size)
	node := harness.Start(t, origin, tierSizes(8<<20, 3*size))
	films.Fetch(node)

	node.Restart()
	atStart := bytesRead(t, node)
	wantRange(node, "/films/0", films.Content(0), size/2-50, size/2+50).HitIn("disk")
	forRange := bytesRead(t, node) - atStart
	t.Logf("with %d MiB stored, the start read %d KiB and a range across two chunks %d KiB", size>>20, atStart>>10, forRange>>10)
	if atStart > 1<<20 || forRange > 600<<10 {
		t.Error("want at most 1024 and 600 KiB")
	}
	origin.WantCount("*", 1)
}
