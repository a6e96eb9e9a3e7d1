package harness

import (
	"bytes"
	"fmt"
	"io"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
)

var probes atomic.Int64

// probe returns a target that no test has asked for.
func probe() string { return fmt.Sprint("/probe/", probes.Add(1)) }

// DataFiles returns the sizes of the files in data_dir, by their paths within it.
func (n *Node) DataFiles() map[string]int64 {
	sizes := map[string]int64{}
	// A file may go while the folder is being read.
	_ = fs.WalkDir(os.DirFS(n.DataDir), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			if info, err := entry.Info(); err == nil {
				sizes[path] = info.Size()
			}
		}
		return nil
	})
	return sizes
}

// DiskUsage returns the size of data_dir's files, the ledger apart.
func (n *Node) DiskUsage() (total int64) {
	for path, size := range n.DataFiles() {
		if !strings.HasPrefix(path, "purges.ledger") {
			total += size
		}
	}
	return total
}

// ReadData returns the contents of data_dir's files.
func (n *Node) ReadData() map[string]string {
	n.t.Helper()
	contents := map[string]string{}
	for path := range n.DataFiles() {
		data, err := os.ReadFile(filepath.Join(n.DataDir, path))
		must(n.t, err)
		contents[path] = string(data)
	}
	return contents
}

// Overwrite changes bytes of a file in data_dir.
func (n *Node) Overwrite(path string, offset int64, text string) {
	n.t.Helper()
	file, err := os.OpenFile(filepath.Join(n.DataDir, path), os.O_WRONLY, 0)
	must(n.t, err)
	defer file.Close()
	_, err = file.WriteAt([]byte(text), offset)
	must(n.t, err)
}

// WaitCheckpoint waits until a checkpoint that began after the call has ended. Set disk.checkpoint short.
func (n *Node) WaitCheckpoint() {
	n.t.Helper()
	read := func() []byte {
		data, _ := os.ReadFile(filepath.Join(n.DataDir, "cache", "checkpoint")) // There may be none yet.
		return data
	}
	for range 2 {
		before := read()
		Eventually(n.t, n.Name+" makes a checkpoint", func() bool {
			n.Get(probe()) // With nothing new there would be nothing to write.
			return !bytes.Equal(read(), before)
		})
	}
}

// WaitWritten waits until nothing is queued for "disk" or "memcached".
func (n *Node) WaitWritten(tier string) {
	n.t.Helper()
	Eventually(n.t, n.Name+" empties its queue for "+tier, func() bool { return n.Tier(tier).Queued == 0 })
}

// WaitSharing waits until each node writes to Memcached, and the next one finds that there.
func WaitSharing(t testing.TB, nodes ...*Node) {
	t.Helper()
	Eventually(t, "the nodes use Memcached", func() bool {
		for i, n := range nodes {
			target, before := probe(), n.Tier("memcached").Writes
			n.Get(target)
			n.WaitWritten("memcached")
			if n.Tier("memcached").Writes == before || !nodes[(i+1)%len(nodes)].Get(target).IsHit() {
				return false
			}
		}
		return true
	})
}

// askMemcached returns the lines of a reply that ends with END.
func askMemcached(conn *Conn, command string) (lines []string) {
	conn.t.Helper()
	conn.Send(command + "\r\n")
	for {
		line, err := conn.Reader.ReadString('\n')
		must(conn.t, err)
		if line = strings.TrimSpace(line); line == "END" {
			return lines
		}
		lines = append(lines, line)
	}
}

// MemcachedStats sums some of a Memcached server's own counters.
func MemcachedStats(t testing.TB, address string, names ...string) (sum int) {
	t.Helper()
	conn := Dial(t, address)
	defer conn.Close()
	stats := map[string]string{}
	for _, line := range askMemcached(conn, "stats") {
		name, value, _ := strings.Cut(strings.TrimPrefix(line, "STAT "), " ")
		stats[name] = value
	}
	for _, name := range names {
		n, err := strconv.Atoi(stats[name])
		must(t, err)
		sum += n
	}
	return sum
}

// MemcachedItems returns all that a Memcached server holds, by key.
func MemcachedItems(t testing.TB, address string) map[string]string {
	t.Helper()
	conn := Dial(t, address)
	defer conn.Close()
	items := map[string]string{}
	for _, line := range askMemcached(conn, "lru_crawler metadump hash") {
		key, err := url.PathUnescape(strings.TrimPrefix(strings.Fields(line)[0], "key="))
		must(t, err)
		reply, err := conn.Send("mg " + key + " v\r\n").Reader.ReadString('\n')
		must(t, err)
		var size int
		if _, err := fmt.Sscanf(reply, "VA %d", &size); err == nil {
			value := make([]byte, size+len("\r\n"))
			_, err = io.ReadFull(conn, value)
			must(t, err)
			items[key] = string(value[:size])
		}
	}
	return items
}

// SetMemcachedItem stores a value in a Memcached server.
func SetMemcachedItem(t testing.TB, address, key, value string) {
	t.Helper()
	conn := Dial(t, address)
	defer conn.Close()
	reply, err := conn.Send(fmt.Sprintf("set %s 0 0 %d\r\n%s\r\n", key, len(value), value)).Reader.ReadString('\n')
	if reply != "STORED\r\n" {
		t.Fatalf("memcached: set gave %q, %v", reply, err)
	}
}
