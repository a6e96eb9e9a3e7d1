package e2e

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/terrace-cache/terrace/e2e/harness"
)

const (
	diskOff = `disk.size = "0"`
	diskOn  = `disk.size = "8MiB"`
)

func cacheBytes(node *harness.Node) (total int) {
	for path, content := range node.ReadData() {
		if strings.HasPrefix(path, "cache/") {
			total += len(content)
		}
	}
	return total
}

func TestADiskThatIsOffKeepsItsFilesAndMissesNoPurge(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	pages := harness.NewStock(t, origin, "pages", 6, bucketBody, blockBody, chunkedBody)
	purged := harness.NewStock(t, origin, "purged", 6, bucketBody, blockBody, chunkedBody)
	node := harness.Start(t, origin, diskOn)
	pages.Fetch(node)
	purged.Fetch(node)

	node.Restart(diskOff)
	node.WaitLog("disk.size is 0", filepath.Join(node.DataDir, "cache"), fmt.Sprint(cacheBytes(node)))
	pages.Look(node).WantNoHit()
	node.PurgeTags("purged")
	node.Kill()

	node.Restart(diskOn)
	pages.Look(node).WantAllIn("disk")
	purged.Look(node).WantNoHit()
}

func TestAFirstKeyErasesTheFilesOfADiskThatIsOff(t *testing.T) {
	t.Parallel()
	for name, apply := range map[string]func(*harness.Node, ...string){"reload": (*harness.Node).Reload, "restart": (*harness.Node).Restart} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			node := harness.Start(t, harness.NewOrigin(t), diskOn)
			node.Get("/page").Stored()
			node.Restart(diskOff)
			apply(node, encryptionKeys(harness.Key()))
			node.WaitLog("was not encrypted, so it was erased")
			if left := cacheBytes(node); left != 0 {
				t.Errorf("%d bytes are left", left)
			}
		})
	}
}

func TestADiskThatIsOffKeepsWhatIsEncryptedOrOfANewerFormat(t *testing.T) {
	t.Parallel()
	t.Run("encrypted", func(t *testing.T) {
		t.Parallel()
		node := harness.Start(t, harness.NewOrigin(t), diskOn, encryptionKeys(harness.Key()))
		node.Get("/page").Stored()
		node.Restart(diskOff)
		node.Restart(diskOn)
		node.Get("/page").HitIn("disk")
	})
	t.Run("newer", func(t *testing.T) {
		t.Parallel()
		node := harness.Start(t, harness.NewOrigin(t), diskOn)
		node.Get("/page").Stored()
		node.Stop()
		node.Overwrite("cache/checkpoint", 8, "\x02\x00\x00\x00\x02\x00\x00\x00")
		before := cacheBytes(node)
		node.Restart(diskOff, encryptionKeys(harness.Key()))
		node.WaitLog("stored without a key", "newer")
		if after := cacheBytes(node); after != before {
			t.Errorf("%d of %d bytes are left", after, before)
		}
	})
}
