//go:build !linux

package soak

import (
	"syscall"
	"testing"

	"github.com/terrace-cache/terrace/e2e/harness"
)

// fillsLive is false since another process's limits cannot be changed here: they apply from its next start.
const fillsLive = false

// limitedDisk fails every write to a file, by a limit on the size of files.
func limitedDisk(_ testing.TB, n *harness.Node) disk {
	return disk{"file size limit", syscall.EFBIG.Error(), func() { n.Wrap = harness.Ulimit("-f", "0") }, func() { n.Wrap = nil }}
}

func smallVolume(testing.TB) (dataDir string, d disk, ok bool) { return "", disk{}, false }
