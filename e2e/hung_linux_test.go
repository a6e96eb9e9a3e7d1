package e2e

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/terrace-cache/terrace/e2e/harness"
)

// hangOpening takes a lease on a file in data_dir, so that the node hangs when it opens
// the file to write, until release is called.
func hangOpening(t *testing.T, node *harness.Node, name string) (waitHung, release func()) {
	file, err := os.OpenFile(filepath.Join(node.DataDir, name), os.O_CREATE|os.O_RDONLY, 0o600)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { file.Close() })
	if _, err := unix.FcntlInt(file.Fd(), unix.F_SETLEASE, unix.F_RDLCK); err != nil {
		t.Fatal(err)
	}
	waitHung = func() {
		harness.Eventually(t, "the node opens "+name, func() bool {
			lease, err := unix.FcntlInt(file.Fd(), unix.F_GETLEASE, 0)
			return err == nil && lease == unix.F_UNLCK
		})
	}
	return waitHung, func() { _, _ = unix.FcntlInt(file.Fd(), unix.F_SETLEASE, unix.F_UNLCK) }
}

func TestSIGTERMEndsANodeWhoseDiskHangsAndItsPurgesHold(t *testing.T) {
	t.Parallel()
	key := harness.Key()
	node, pages, purged := stockedNode(t, encryptionKeys(key))
	node.Configure(`clients.drain_timeout = "100ms"`, `stop_timeout = "100ms"`)
	node.Start()

	// A new key makes the ledger write a new file.
	waitHung, release := hangOpening(t, node, "purges.ledger.next")
	node.Configure(encryptionKeys(harness.Key(), key))
	node.Signal(syscall.SIGHUP)
	waitHung()
	pages.Look(node).WantHits(100, 100)
	node.Signal(syscall.SIGTERM)
	node.WantExit(1, "stop_timeout has passed")
	node.Kill() // This keeps its ports for the next start.
	release()

	waitHung, release = hangOpening(t, node, "purges.ledger")
	starting := node.Command().Start(t)
	waitHung()
	starting.Signal(syscall.SIGTERM)
	starting.WantExit(1, "stop_timeout has passed")
	release()

	node.Start()
	pages.Look(node).WantAllIn("disk")
	purged.Look(node).WantNoHit()
}

func TestAReloadThatHangsDoesNotKeepAStopFromSavingTheCache(t *testing.T) {
	t.Parallel()
	certificate := harness.NewCA(t).Issue(harness.Host)
	node := harness.Start(t, harness.NewOrigin(t), certificate.Setting())
	node.Get("/page").Stored()

	pipe := filepath.Join(t.TempDir(), "cert.pem")
	if err := unix.Mkfifo(pipe, 0o600); err != nil {
		t.Fatal(err)
	}
	node.Configure(harness.Set("tls.cert", pipe))
	node.Signal(syscall.SIGHUP)
	harness.Eventually(t, "the node reads the certificate", func() bool {
		silent, err := os.OpenFile(pipe, os.O_WRONLY|unix.O_NONBLOCK, 0)
		if err == nil {
			t.Cleanup(func() { silent.Close() })
		}
		return err == nil
	})
	node.Signal(syscall.SIGTERM)
	node.WantExit(0, "stop requested")
	node.Kill()

	node.Configure(certificate.Setting())
	node.Start()
	node.Get("/page").WantCache("detail=disk")
}
