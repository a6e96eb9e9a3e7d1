package harness

import (
	"fmt"
	"io"
	"strings"
	"time"
)

// memStat returns one of the runtime's memory statistics, after a collection.
func (n *Node) memStat(name string) (value int64) {
	n.t.Helper()
	_, rest, _ := strings.Cut(n.Admin.Get("/debug/pprof/heap?gc=1&debug=1").Body, "\n# "+name+" = ")
	if _, err := fmt.Sscan(rest, &value); err != nil {
		n.t.Fatalf("the heap profile has no %s: %v", name, err)
	}
	return value
}

// LiveHeap returns the bytes that a collection leaves. Unlike RSS, the race detector does not multiply them.
func (n *Node) LiveHeap() int64 {
	n.t.Helper()
	n.memStat("HeapAlloc") // Pools are emptied by the second collection.
	return n.memStat("HeapAlloc")
}

// Capped runs a scenario, and requires that it costs the node little processor
// time, which a loaded machine does not stretch, and that its heap never grows large.
func (n *Node) Capped(scenario func()) {
	n.t.Helper()
	const mostHeap = 192 << 20
	mostTime := 3 * time.Second
	if Race() {
		mostTime *= 5
	}
	before := n.CPU()
	scenario()
	if spent := n.CPU() - before; spent > mostTime {
		n.t.Errorf("%s spent %v of processor time, want at most %v", n.Name, spent, mostTime)
	}
	if peak := n.memStat("HeapSys"); peak > mostHeap {
		n.t.Errorf("the heap of %s grew to %d MiB, want at most %d", n.Name, peak>>20, mostHeap>>20)
	}
}

// Endless returns a reader that repeats text for ever.
func Endless(text string) io.Reader { return &endless{text: strings.Repeat(text, 4096/len(text)+1)} }

type endless struct {
	text string
	at   int
}

func (e *endless) Read(p []byte) (int, error) {
	n := copy(p, e.text[e.at:])
	e.at = (e.at + n) % len(e.text)
	return n, nil
}

// Pour sends text again and again, until the connection fails.
func (c *Conn) Pour(text string) { _, _ = io.Copy(c.Conn, Endless(text)) }
