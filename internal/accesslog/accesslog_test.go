package accesslog

import (
	"bytes"
	"encoding/json"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
	"unicode"
	"unicode/utf8"

	"go.uber.org/goleak"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/terrace-cache/terrace/internal/config"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var sample = Entry{
	Start: time.Date(2026, 1, 2, 16, 4, 5, 678_900_000, time.FixedZone("", 3600)), Duration: 1042 * time.Microsecond,
	Client: netip.MustParseAddr("192.0.2.1"), Method: "GET", Scheme: "https", Host: "example.com", Target: "/a?b",
	Version: "1.1", Status: 200, Bytes: 1024, Cache: "hit", Detail: "memory", UserAgent: "curl/8",
}

func open(t testing.TB, path, format string) *Log {
	t.Helper()
	l, err := Open(config.Log{Access: path, Format: format}, zap.NewNop())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(l.Close)
	return l
}

func contents(path string) string {
	data, _ := os.ReadFile(path)
	return string(data)
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(20 * time.Second); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

func TestLinesAppearWithoutClose(t *testing.T) {
	const asJSON = `{"time":"2026-01-02T15:04:05.678Z","client":"192.0.2.1","method":"GET","scheme":"https","host":"example.com","target":"/a?b",` +
		`"version":"1.1","status":200,"bytes":1024,"duration_ms":1.042,"cache":"hit","detail":"memory","user_agent":"curl/8"}` + "\n"
	const asText = `2026-01-02T15:04:05.678Z 192.0.2.1 "GET https://example.com/a?b HTTP/1.1" 200 1024 1.042ms hit memory "" "curl/8"` + "\n"
	for format, want := range map[string]string{"json": asJSON, "auto": asJSON, "text": asText} {
		path := filepath.Join(t.TempDir(), "access.log")
		open(t, path, format).Record(&sample)
		eventually(t, "a line is written", func() bool { return strings.HasSuffix(contents(path), "\n") })
		if got := contents(path); got != want {
			t.Errorf("%s:\n got %swant %s", format, got, want)
		}
	}
}

func FuzzClientTextStaysText(f *testing.F) {
	for _, seed := range []string{"", "a\r\nb", `12345678"\`, "1234567\x7f", "é\xff\xc3", "\x1b[2J\u0085\u2028\u202e", strings.Repeat("é", maxText)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, s string) {
		e := Entry{
			Client: netip.MustParseAddr("fe80::1").WithZone(s), Method: s, Scheme: s, Host: s, Target: s, Version: s,
			Cache: s, Detail: s, Referer: s, UserAgent: s,
		}
		for _, text := range []bool{true, false} {
			line := new(formatter).format(&e, text)
			line = line[:len(line)-1]
			if !utf8.Valid(line) || bytes.ContainsFunc(line, unicode.IsControl) || bytes.ContainsAny(line, "\u2028\u2029") {
				t.Fatalf("unsafe line %q", line)
			}
			if text {
				continue
			}
			var got struct{ Referer string }
			if err := json.Unmarshal(line, &got); err != nil {
				t.Fatalf("%s: %v", line, err)
			}
			if len(s) > maxText && !strings.HasSuffix(got.Referer, "…") || len(s) <= maxText && utf8.ValidString(s) && got.Referer != s {
				t.Fatalf("%q became %q", s, got.Referer)
			}
		}
	})
}

func TestRotationUnderLoadLosesNothing(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "access.log")
	l := open(t, path, "json")
	var writers sync.WaitGroup
	for range 4 {
		writers.Go(func() {
			for range 2000 {
				l.Record(&sample)
			}
		})
	}
	for _, name := range []string{"1", "2", "3"} {
		if err := os.Rename(path, path+name); err != nil {
			t.Fatal(err)
		}
		if err := l.Reload(config.Log{Access: path}); err != nil {
			t.Fatal(err)
		}
	}
	if err := l.Reload(config.Log{Access: filepath.Join(dir, "missing", "log")}); err == nil || !l.Enabled() {
		t.Errorf("a bad path gave %v", err)
	}
	writers.Wait()
	if err := l.Reload(config.Log{Access: "off"}); err != nil || l.Enabled() {
		t.Errorf("turning the log off gave %v", err)
	}
	l.Record(&sample)
	eventually(t, "every line is written", func() bool {
		all := contents(path+"1") + contents(path+"2") + contents(path+"3") + contents(path)
		return all == strings.Repeat(string(new(formatter).format(&sample, false)), 8000)
	})
}

func TestStalledStdoutDropsAndCounts(t *testing.T) {
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	stdout := os.Stdout
	os.Stdout = w
	l := open(t, "stdout", "json")
	os.Stdout = stdout
	w.Close()

	const lines = 3 * maxQueued / 200
	for range lines {
		l.Record(&sample)
	}
	go l.Close()
	written, _ := io.ReadAll(r)
	if got := uint64(bytes.Count(written, []byte("}\n"))); l.Dropped() == 0 || got+l.Dropped() != lines {
		t.Errorf("%d written and %d dropped of %d", got, l.Dropped(), lines)
	}
}

// fullDisk takes room bytes, and fails the write that goes past them.
type fullDisk struct {
	bytes.Buffer
	room int
}

func (d *fullDisk) Write(p []byte) (int, error) {
	n, _ := d.Buffer.Write(p[:min(len(p), d.room)])
	if d.room -= n; n < len(p) {
		d.room = 1 << 20
		return n, syscall.ENOSPC
	}
	return n, nil
}

func (*fullDisk) Sync() error  { return nil }
func (*fullDisk) Close() error { return nil }

func TestFullDiskIsReportedAndSpoilsOneLine(t *testing.T) {
	disk := &fullDisk{room: 6}
	core, logs := observer.New(zap.WarnLevel)
	var dropped atomic.Uint64
	q := startQueue(disk, false, &dropped, zap.New(core))
	q.add([]byte("one\ntwo\nthree\n"))
	eventually(t, "the fault is logged", func() bool { return logs.Len() > 0 })
	q.add([]byte("four\n"))
	q.close()
	<-q.done
	if disk.String() != "one\ntw\nfour\n" || dropped.Load() != 2 {
		t.Errorf("wrote %q and dropped %d", disk.String(), dropped.Load())
	}
}

func TestRecordAllocatesNothing(t *testing.T) {
	l := open(t, os.DevNull, "json")
	if n := testing.AllocsPerRun(2000, func() {
		e := sample
		l.Record(&e)
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

// BenchmarkRecord's time includes the writing when run with -cpu 1.
func BenchmarkRecord(b *testing.B) {
	browser := sample
	browser.Target, browser.Referer = "/assets/app-3f9a1c.js?v=20260102", "https://example.com/products/green-tea"
	browser.UserAgent = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36"
	file := filepath.Join(b.TempDir(), "access.log")
	for _, c := range []struct {
		name, path string
		entry      *Entry
	}{{"short/discarded", os.DevNull, &sample}, {"browser/discarded", os.DevNull, &browser}, {"short/file", file, &sample}} {
		b.Run(c.name, func(b *testing.B) {
			l := open(b, c.path, "json")
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				l.Record(c.entry)
				if i%256 == 0 {
					runtime.Gosched() // as a server does whenever it waits for a socket
				}
			}
			b.ReportMetric(float64(l.Dropped())/float64(b.N), "dropped/op")
		})
	}
}
