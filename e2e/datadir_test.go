package e2e

import (
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/terrace-cache/terrace/e2e/harness"
)

// stockedNode returns a stopped node whose disk holds the pages, and has copies of the purged.
func stockedNode(t *testing.T, settings ...string) (node *harness.Node, pages, purged *harness.Stock) {
	origin := harness.NewOrigin(t)
	pages = harness.NewStock(t, origin, "pages", 20, bucketBody, blockBody)
	purged = harness.NewStock(t, origin, "purged", 20, bucketBody, blockBody)
	node = harness.Start(t, origin, append([]string{`disk.size = "8MiB"`}, settings...)...)
	pages.Fetch(node)
	purged.Fetch(node)
	node.Restart()
	node.PurgeTags("purged")
	node.Kill()
	return node, pages, purged
}

func TestASecondProcessOnADataDirIsRefused(t *testing.T) {
	t.Parallel()
	node, pages, _ := stockedNode(t)
	node.Start()
	before := node.ReadData()

	second := harness.NewNode(t, harness.NewOrigin(t), harness.Set("data_dir", node.DataDir))
	second.Command().Run(t).WantExit(1, node.DataDir, "a data_dir of its own")
	if !maps.Equal(before, node.ReadData()) {
		t.Error("the second process changed a file")
	}
	pages.Look(node).WantAllIn("disk")
}

func TestAFileOfANewerFormatIsRefusedAndNothingIsOverwritten(t *testing.T) {
	t.Parallel()
	const twice, andInverted = "\x02\x00\x00\x00\x02\x00\x00\x00", "\x02\x00\xfd\xff"
	for file, version := range map[string]string{"cache/checkpoint": twice, "cache/blocks": twice, "cache/buckets": twice, "purges.ledger": andInverted} {
		t.Run(file, func(t *testing.T) {
			t.Parallel()
			node, pages, purged := stockedNode(t)
			original := node.ReadData()[file]
			node.Overwrite(file, 8, version)
			before := node.ReadData()

			node.Command().Run(t).WantExit(1, file, "newer")
			for path, content := range node.ReadData() {
				// A ledger of this version is opened first, and notes the start.
				if content != before[path] && (path != "purges.ledger" || path == file) {
					t.Errorf("%s was changed", path)
				}
			}
			node.Overwrite(file, 0, original)
			node.Start()
			pages.Look(node).WantAllIn("disk")
			purged.Look(node).WantNoHit()
		})
	}
}

func TestDamageToAnyFileCostsOnlyHits(t *testing.T) {
	t.Parallel()
	for name, damage := range map[string]func(path string, size int64) error{
		"removed":   func(path string, _ int64) error { return os.Remove(path) },
		"cut short": func(path string, size int64) error { return os.Truncate(path, size-size/3) },
		"garbled": func(path string, size int64) error {
			return os.WriteFile(path, []byte(harness.Content{Seed: path, Size: size}.Text()), 0o600)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			node, pages, purged := stockedNode(t)
			intact := node.ReadData()
			for file, content := range intact {
				for other, content := range intact {
					if err := os.WriteFile(filepath.Join(node.DataDir, other), []byte(content), 0o600); err != nil {
						t.Fatal(err)
					}
				}
				if err := damage(filepath.Join(node.DataDir, file), int64(len(content))); err != nil {
					t.Fatal(err)
				}
				node.Start()
				purged.Look(node).WantNoHit()
				t.Log(file, pages.Fetch(node))
				node.Kill()
			}
		})
	}
}

func TestAChangedDiskSizeKeepsWhatFits(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	size := harness.Scale[int64](8, 512) << 20
	small := harness.NewStock(t, origin, "small", int(size>>16), bucketBody)
	large := harness.NewStock(t, origin, "large", int(size/2/(64<<10)), 64<<10)
	node := harness.Start(t, origin, tierSizes(32<<20, size))
	fetchAtTheDisksPace(node, small)
	fetchAtTheDisksPace(node, large)

	resize := func(size int64) {
		node.Restart(tierSizes(32<<20, size))
		harness.Eventually(t, "the small objects have moved", func() bool {
			_, moving := node.DataFiles()["cache/buckets.old"]
			return !moving
		})
	}
	resize(2 * size)
	t.Log("doubled: ", small.Look(node).WantHits(99, 100), "; ", large.Look(node).WantHits(100, 100))

	resize(size / 4)
	t.Log("a quarter: ", small.Look(node).WantHits(75, 100), "; ", large.Look(node).WantHits(30, 50))
	if used := node.DiskUsage(); used > size/4*105/100 {
		t.Errorf("data_dir takes %d bytes, with disk.size = %d", used, size/4)
	}
}

func TestFilesArePrivateAndNameTheirFormat(t *testing.T) {
	t.Parallel()
	node := harness.NewNode(t, harness.NewOrigin(t))
	node.Wrap = []string{"sh", "-c", `umask 0 && exec "$0" "$@"`}
	node.Start()
	node.Get("/page").Stored()
	node.PurgeURL("/other")
	node.Stop()

	err := fs.WalkDir(os.DirFS(node.DataDir), ".", func(path string, _ fs.DirEntry, _ error) error {
		info, err := os.Stat(filepath.Join(node.DataDir, path))
		if err == nil && info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has mode %s", path, info.Mode())
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	for path, content := range node.ReadData() {
		if content != "" && !strings.HasPrefix(content, "TERR") {
			t.Errorf("%s has no magic number", path)
		}
	}
}
