package tiered

import (
	"bytes"
	"fmt"
	"runtime"
	"testing"

	"github.com/terrace-cache/terrace/internal/object"
)

func (n *node) hitUntilPaged(name string, o *object.Object) {
	n.t.Helper()
	eventually(n.t, name+" is paged", func() bool { return n.get(name).from == "memory" && o.Body().Paged })
}

func TestLargeBodiesArePagedOnceHit(t *testing.T) {
	n := start(t, 8*mib, 16*mib)
	small, unread, large := n.put("small", 8*kib), n.put("unread", 100*kib), n.put("large", 100*kib)
	for range 5 {
		n.get("small")
	}
	n.hitUntilPaged("large", large)
	if small.Body().Paged || unread.Body().Paged {
		t.Error("a small or unread body was paged")
	}

	held := large.Body()
	n.toDisk("large")
	n.expect("large", "disk", large)
	n.Delete(keyOf("large"))
	runtime.GC()
	if !bytes.Equal(held.Bytes, bodyOf(large.Key, large.ID, 100*kib)) {
		t.Error("a body changed under its reader")
	}
	runtime.KeepAlive(held)
	eventually(t, "the pages are freed", func() bool { runtime.GC(); return n.pager.arena.Used() == 0 })
}

func TestPagesThatAwaitTheCollectorAreBounded(t *testing.T) {
	n := start(t, 8*mib, 0)
	var held []*object.Body
	for i := 0; n.pager.awaiting() <= n.pager.slack; i++ {
		name := fmt.Sprint(i)
		o := n.put(name, object.ChunkSize)
		n.hitUntilPaged(name, o)
		held = append(held, o.Body())
		n.Delete(o.Key)
	}
	next := n.put("next", object.ChunkSize)
	// A pager of its own, so that the refusal is seen to have happened.
	(&pager{arena: n.pager.arena, memory: n.memory, slack: n.pager.slack}).move(n.memory.find(next.Key))
	if next.Body().Paged {
		t.Error("paging went on past the bound")
	}
	runtime.KeepAlive(held)
	for range pageAfter {
		n.get("next")
	}
	eventually(t, "the store collects, and pages again", func() bool { return next.Body().Paged })
}
