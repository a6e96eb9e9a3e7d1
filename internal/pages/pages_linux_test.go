package pages

import (
	"bytes"
	"io"
	"net"
	"runtime"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/terrace-cache/terrace/internal/object"
)

func newArena(t *testing.T, limit, huge int64) *Arena {
	a, err := New(limit, huge)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(a.Close)
	return a
}

func body(fill byte, size int) *object.Body {
	return &object.Body{Bytes: bytes.Repeat([]byte{fill}, size)}
}

func collectUntil(t *testing.T, a *Arena, used int64) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); a.Used() != used; time.Sleep(time.Millisecond) {
		if runtime.GC(); time.Now().After(deadline) {
			t.Fatalf("%d bytes are in use, want %d", a.Used(), used)
		}
	}
}

func TestOnlySuitableBodiesAreCopiedWithinTheLimit(t *testing.T) {
	a := newArena(t, 2*Cost(100_000), 0)
	if a.Copy(body(1, MinSize-1)) != nil || a.Copy(body(1, slotSize+1)) != nil {
		t.Error("a body of the wrong size was copied")
	}
	kept, dropped := a.Copy(body(1, 100_000)), a.Copy(body(2, 100_000))
	if a.Copy(body(3, MinSize)) != nil || Suits(kept) {
		t.Error("a body was copied past the limit, or would be copied twice")
	}
	runtime.KeepAlive(dropped)
	collectUntil(t, a, Cost(100_000))
	var stat unix.Stat_t
	if err := unix.Fstat(kept.File, &stat); err != nil || stat.Blocks*512 != a.Used() {
		t.Errorf("the file takes %d bytes, and the arena counts %d (%v)", stat.Blocks*512, a.Used(), err)
	}
	if a.Copy(body(3, MinSize)) == nil || !bytes.Equal(kept.Bytes, body(1, 100_000).Bytes) {
		t.Error("the room was not reused, or a neighbour was harmed")
	}
	runtime.KeepAlive(kept)
}

func TestABodyOutlivesItsArena(t *testing.T) {
	a := newArena(t, 1<<20, 0)
	paged := a.Copy(body(1, MinSize))
	a.Close()
	got := make([]byte, MinSize)
	if _, err := unix.Pread(paged.File, got, paged.Offset); err != nil || !bytes.Equal(got, paged.Bytes) || got[0] != 1 {
		t.Errorf("the body did not survive Close: %v", err)
	}
	runtime.KeepAlive(paged)
	if a.Copy(body(2, MinSize)) != nil {
		t.Error("a closed arena took a body")
	}
	collectUntil(t, a, 0)
}

func TestAHugePageIsFreedOnceItsStrandedBodiesHaveMoved(t *testing.T) {
	if pageSize != 4<<10 {
		t.Log("there are no huge pages of 2 MiB here, and none may be used")
		if newHugePool(extentSize) != nil {
			t.Error("there is a pool")
		}
		return
	}
	a := newArena(t, 8*extentSize, extentSize)
	var packed []*object.Body
	for i := range byte(extentSize/slotSize + 1) {
		packed = append(packed, a.Copy(body(i, slotSize)))
	}
	first, overflow := packed[0], packed[len(packed)-1]
	if overflow.File == first.File || a.Stranded(first) || a.Idle() != 0 {
		t.Fatalf("a full pool took another body, or has %d idle bytes", a.Idle())
	}
	runtime.KeepAlive(packed)
	collectUntil(t, a, 2*slotSize)
	if !a.Stranded(first) || a.Stranded(overflow) || a.Idle() != extentSize-slotSize {
		t.Fatalf("the last body of a huge page is not stranded, or %d bytes are idle", a.Idle())
	}

	hugeFile, moved := first.File, a.Copy(first)
	collectUntil(t, a, 2*slotSize)
	var stat unix.Stat_t
	if err := unix.Fstat(hugeFile, &stat); err != nil || stat.Blocks != 0 || a.Idle() != 0 {
		t.Errorf("the file still has %d blocks, and %d bytes are idle (%v)", stat.Blocks, a.Idle(), err)
	}
	if !bytes.Equal(moved.Bytes, body(0, slotSize).Bytes) {
		t.Error("the body changed as it moved")
	}
	runtime.KeepAlive([]*object.Body{moved, overflow})
}

func TestASocketKeepsTheBytesThatItWasLent(t *testing.T) {
	t.Run("ordinary pages", func(t *testing.T) { lendAndReuse(t, newArena(t, 1<<20, 0)) })
	t.Run("huge pages", func(t *testing.T) { lendAndReuse(t, newArena(t, 1<<20, extentSize)) })
}

// The client reads nothing until the body's slot has gone to another body.
func lendAndReuse(t *testing.T, a *Arena) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	client, err := net.Dial("tcp", listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	server, err := listener.Accept()
	if err != nil {
		t.Fatal(err)
	}
	defer server.Close()
	raw, err := server.(*net.TCPConn).SyscallConn()
	if err != nil {
		t.Fatal(err)
	}

	const size = MinSize + 123
	first := a.Copy(body('a', size))
	slot, sent := first.Offset, 0
	_ = raw.Control(func(fd uintptr) {
		offset := slot
		sent, err = unix.Sendfile(int(fd), first.File, &offset, size)
	})
	if runtime.KeepAlive(first); err != nil || sent == 0 {
		t.Fatalf("sendfile sent %d bytes: %v", sent, err)
	}
	collectUntil(t, a, 0)
	second := a.Copy(body('b', size))
	if second.Offset != slot {
		t.Fatal("the slot was not reused")
	}

	got := make([]byte, sent)
	if _, err := io.ReadFull(client, got); err != nil || !bytes.Equal(got, body('a', sent).Bytes) {
		t.Errorf("%d of %d bytes arrived as they were sent (%v)", bytes.Count(got, []byte("a")), sent, err)
	}
	runtime.KeepAlive(second)
}
