package node

import (
	"encoding/base64"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/terrace-cache/terrace/internal/config"
)

func TestReloadsGoOnWhileAChangeOfKeysWaitsForAHungDisk(t *testing.T) {
	key := func(fill string) config.Secret {
		return config.Secret(base64.StdEncoding.EncodeToString([]byte(strings.Repeat(fill, 32))))
	}
	n := start(t, http.NotFound, func(cfg *config.Config) { cfg.Encryption.Keys = config.Keys{key("a")} })
	n.resealPatience = time.Millisecond

	// A lease makes the ledger's open of this file hang until it is closed here.
	leased, err := os.OpenFile(filepath.Join(n.initial.DataDir, "purges.ledger.next"), os.O_CREATE|os.O_RDONLY, 0o600)
	if err != nil {
		t.Fatal(err)
	}
	defer leased.Close()
	if _, err := unix.FcntlInt(leased.Fd(), unix.F_SETLEASE, unix.F_RDLCK); err != nil {
		t.Fatal(err)
	}

	reload := func(token config.Secret, keys ...config.Secret) error {
		next := *n.initial
		next.Purge.Token, next.Encryption.Keys = token, keys
		return n.Reload(&next)
	}
	if err := reload("first", key("b"), key("a")); err != nil || !n.isResealing() {
		t.Fatalf("the change of keys gave %v; it waits for the disk: %t", err, n.isResealing())
	}
	if err := reload("second", key("b"), key("a")); err != nil || n.settings.Load().Config.Purge.Token != "second" {
		t.Errorf("the next reload was not applied: %v", err)
	}
	if reload("third", key("b")) == nil {
		t.Error("the key that the ledger is still under was given up")
	}
	leased.Close()
	n.awaitReseal()
	if err := reload("third", key("b")); err != nil {
		t.Errorf("with the disk back: %v", err)
	}
}
