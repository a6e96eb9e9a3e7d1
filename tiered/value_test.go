package tiered

import (
	"bytes"
	"crypto/sha256"
	"flag"
	"os"
	"path/filepath"
	"testing"

	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/seal"
)

func ring(t testing.TB, keys ...byte) *seal.Ring {
	var secrets [][]byte
	for _, key := range keys {
		secrets = append(secrets, bytes.Repeat([]byte{key}, seal.KeySize))
	}
	r, err := seal.NewRing(secrets)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func namesOf(keys *seal.Ring, key string) (n names) {
	n.set(keys, key)
	return n
}

func sealedBy(keys ...byte) option { return func(n *node) { n.keys = ring(n.t, keys...) } }

func (n *node) contents() (all []byte) {
	for _, name := range n.files("/cache", "/ledger") {
		f, err := n.fs.OpenFile(name, os.O_RDONLY)
		if err != nil {
			n.t.Fatal(err)
		}
		size, _ := f.Size()
		data := make([]byte, size)
		if _, err := f.ReadAt(data, 0); err != nil && size > 0 {
			n.t.Fatal(err)
		}
		all = append(all, data...)
		f.Close()
	}
	return all
}

func TestWithKeysNothingIsReadableInAnyFile(t *testing.T) {
	for _, keys := range [][]byte{nil, {1}} {
		n := start(t, mib, 4*mib, sealedBy(keys...))
		small, large := n.put("secret-small", 100, tagged("secret-tag")), n.put("secret-large", 8*kib)
		chunked := n.put("secret-chunked", 300*kib)
		if err := n.purge("secret-purge", false); err != nil {
			t.Fatal(err)
		}
		n.restart()
		all, guess := n.contents(), sha256.Sum256([]byte(small.Key))
		for _, secret := range []string{
			string(guess[:]),
			"secret-small", "secret-large", "secret-tag", "secret-purge", "example.com", "text/plain",
			string(small.Body().Bytes[:16]), string(large.Body().Bytes[:16]),
			string(bodyOf(string(chunked.ID.AppendChunkKey(nil, 1)), chunked.ID, 16)),
		} {
			if visible := bytes.Contains(all, []byte(secret)); visible != (keys == nil) {
				t.Errorf("with %d keys, %q is visible: %v", len(keys), secret, visible)
			}
		}
		n.expect("secret-small", "disk", small)
		n.expect("secret-large", "disk", large)
	}
}

func TestAFirstKeyErasesWhatWasStoredWithout(t *testing.T) {
	setKeys := func(n *node, keys ...[]byte) {
		if err := n.keys.SetKeys(keys); err != nil {
			n.t.Fatal(err)
		}
		n.Reseal()
	}
	key := bytes.Repeat([]byte{1}, seal.KeySize)
	for name, encrypt := range map[string]func(*node){
		"running":    func(n *node) { setKeys(n, key) },
		"restarting": func(n *node) { n.keys = ring(n.t, 1); n.restart() },
	} {
		t.Run(name, func(t *testing.T) {
			// It begins with a key, which must not vouch for the time without one.
			n := start(t, mib, 4*mib, sealedBy(1))
			setKeys(n)
			foreign, err := n.fs.OpenFile("/data/cache/notes.txt", os.O_WRONLY|os.O_CREATE)
			if err != nil {
				t.Fatal(err)
			}
			defer foreign.Close()
			if _, err := foreign.WriteAt([]byte("the operator's own"), 0); err != nil {
				t.Fatal(err)
			}
			n.put("secret-small", 100)
			n.put("secret-large", 8*kib)
			n.restart()
			if !bytes.Contains(n.contents(), []byte("secret-large")) {
				t.Fatal("there is nothing to erase")
			}

			encrypt(n)
			if all := n.contents(); bytes.Contains(all, []byte("secret-")) || !bytes.Contains(all, []byte("the operator's own")) {
				t.Error("the wrong files were erased")
			}
			later := n.put("later", 8*kib)
			n.restart()
			n.expect("later", "disk", later)
		})
	}
}

func TestKeysRotateWithoutLosingWhatIsInUse(t *testing.T) {
	n := start(t, mib, 8*mib, sealedBy(1))
	read, resident := n.put("read", 8*kib), n.put("resident", 100)
	n.put("unread", 100)
	n.restart()
	n.expect("resident", "disk", resident)

	if n.keys.SetKeys([][]byte{bytes.Repeat([]byte{2}, 32), bytes.Repeat([]byte{1}, 32)}) != nil || n.ledger.Reseal() != nil {
		t.Fatal("rotation failed")
	}
	n.expect("read", "disk", read)
	if n.where("unread") != "disk" {
		t.Error("an object under the second key is not found")
	}

	n.keys = ring(t, 2)
	n.restart()
	n.expect("read", "disk", read)
	n.expect("resident", "disk", resident)
	n.expect("unread", "nowhere", nil)
	if errors := n.stats(Disk).Errors; errors != 0 {
		t.Errorf("an unknown key counts as %d errors", errors)
	}
}

func TestNoCopyUnderAnotherKeyOutlivesItsReplacementOrADelete(t *testing.T) {
	n := start(t, mib, 8*mib, sealedBy(1))
	n.put("replaced", 8*kib)
	n.put("deleted", 100)
	chunked := n.put("chunked", 300*kib)
	n.restart()

	n.keys = ring(t, 2, 1)
	n.restart()
	if !n.Holds(&chunked.Meta, 0, chunked.Chunks()) {
		t.Error("chunks under the second key count as lost")
	}
	newer := n.put("replaced", 8*kib)
	n.Delete(keyOf("deleted"))

	n.keys = ring(t, 1, 2)
	n.restart()
	n.expect("replaced", "disk", newer)
	n.expect("deleted", "nowhere", nil)
}

func TestAValueServesOnlyItsOwnKeyAndSeal(t *testing.T) {
	plant := func(n *node, under string, sealedWith *seal.Ring, o *object.Object) {
		w := valueWriter{names: namesOf(n.keys, o.Key)}
		parts, key := w.encode(sealedWith, envelope{ledger: n.ledger.ID()}, o, o.Body().Bytes), namesOf(n.keys, keyOf(under))[0]
		if err := n.disk.cache.Load().Put(key[:], parts...); err != nil {
			t.Fatal(err)
		}
	}
	for _, keys := range [][]byte{nil, {1}} {
		n := start(t, mib, 8*mib, sealedBy(keys...))
		plant(n, "right", n.keys, n.fetch("right", 100))
		plant(n, "misplaced", n.keys, n.fetch("other", 100))
		plant(n, "foreign", ring(t, 9), n.fetch("foreign", 100))
		plant(n, "plain", nil, n.fetch("plain", 100))
		n.expect("right", "disk", nil)
		n.expect("misplaced", "nowhere", nil)
		n.expect("foreign", "nowhere", nil)
		if served := n.get("plain").from == "disk"; served != (keys == nil) {
			t.Errorf("with %d keys, a plain value is served: %v", len(keys), served)
		}
	}
}

var writeFixtures = flag.Bool("write-fixtures", false, "write the data directories in testdata that are missing")

func TestVersion1DataDirectoriesOpen(t *testing.T) {
	for name, keys := range map[string][]byte{"v1-plain": nil, "v1-sealed": {1}} {
		t.Run(name, func(t *testing.T) {
			const diskSize = 256 * kib
			fixture := filepath.Join("testdata", name)
			if _, err := os.Stat(fixture); err != nil && *writeFixtures {
				n := start(t, mib, diskSize, sealedBy(keys...), func(n *node) { n.fs, n.config.DataDir = nil, fixture })
				n.put("small", 100, tagged("kept"))
				n.put("large", 3*kib)
				n.put("hard", 100, tagged("hard"))
				n.put("soft", 100, tagged("soft"))
				n.checkpoint()
				n.toDisk("hard")
				if n.purge("hard", false) != nil || n.purge("soft", true) != nil || n.stopCleanly() != nil {
					t.Fatal("the fixture could not be written")
				}
			}
			n := start(t, mib, diskSize, sealedBy(keys...), onRealDisk, func(n *node) {
				if err := os.CopyFS(n.config.DataDir, os.DirFS(fixture)); err != nil {
					t.Fatal(err)
				}
			})
			if !n.disk.contains(keyOf("hard")) {
				t.Error("the purged object is not there to be refused")
			}
			n.expect("hard", "nowhere", nil)
			small, large, soft := n.get("small"), n.get("large"), n.get("soft")
			if small.Size != 100 || small.Tags != "kept" || small.staleSince != 0 || large.Size != 3*kib || soft.staleSince == 0 {
				t.Errorf("got %+v, %+v and %+v", small, large, soft)
			}
			if err := n.purge("kept", false); err != nil {
				t.Fatal(err)
			}
			n.expect("small", "nowhere", nil)
		})
	}
}

func FuzzDecodeValue(f *testing.F) {
	o := &object.Object{Meta: object.Meta{Status: 200, Size: 2, Key: "k", Head: "A: b\r\n"}}
	o.Advance(7)
	keys, w := ring(f, 1), valueWriter{names: namesOf(nil, o.Key)}
	for _, r := range []*seal.Ring{nil, keys} {
		f.Add(bytes.Join(w.encode(r, envelope{[16]byte{1}, r.Primary()}, o, []byte("hi")), nil))
	}
	f.Fuzz(func(t *testing.T, value []byte) {
		if got, _, err := decodeValue(keys, &w.names[0], bytes.Clone(value)); err == nil && got.Meta != o.Meta {
			t.Errorf("%x opens without having been sealed", value)
		}
		got, env, err := decodeValue(nil, &w.names[0], value)
		if err != nil {
			return
		}
		if again := bytes.Join(w.encode(nil, env, got, got.Body().Bytes), nil); !bytes.Equal(again, value) {
			t.Errorf("%x encodes again as %x", value, again)
		}
	})
}
