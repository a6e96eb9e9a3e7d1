package replica

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"os"
	"path/filepath"
	"reflect"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/internal/ledger"
)

var (
	sampleDot     = ledger.Dot{Writer: 0x1122334455667788, Seq: 1}
	sampleVector  = ledger.Vector{{Writer: 2, Seq: 300}, {Writer: 5, Seq: 1}}
	sampleRecords = []ledger.Record{{Dot: sampleDot, Body: encode(pageSelector(7))}}
	sampleTally   = tally{epoch: 0xabcdef01, vector: sampleVector}

	sampleMessages = map[string]message{
		"records": {kind: recordsKind, flags: wantsAnswer, records: sampleRecords},
		"ack":     {kind: ackKind, dot: sampleDot},
		"state":   {kind: stateKind, flags: isCaughtUp | isEstablished, vector: sampleVector},
		"pull":    {kind: pullKind, vector: sampleVector},
		"repair": {kind: repairKind, records: sampleRecords, floor: ledger.Floor{
			Vector:      sampleVector,
			Retirements: []ledger.Retirement{{By: sampleVector[0], Writers: sampleVector[1:]}},
		}},
	}
)

func fixture(t testing.TB, name string) []byte {
	data, err := os.ReadFile(filepath.Join("testdata", "v1", name))
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func TestOpensVersion1(t *testing.T) {
	for name, want := range sampleMessages {
		if got, err := decodeMessage(fixture(t, name)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
	for name, magic := range map[string]byte{"head": headMagic, "stamp": stampMagic} {
		if got, ok := decodeTally(fixture(t, name), magic); !ok || !reflect.DeepEqual(got, sampleTally) {
			t.Errorf("%s: got %+v", name, got)
		}
	}
}

func TestWhatIsNotVersion1IsRefused(t *testing.T) {
	for name := range sampleMessages {
		data := fixture(t, name)
		for end := range data {
			if _, err := decodeMessage(data[:end]); err == nil {
				t.Errorf("the first %d bytes of %s pass", end, name)
			}
		}
		data[0]++
		if _, err := decodeMessage(data); !errors.Is(err, errOtherVersion) {
			t.Errorf("%s of version 2: %v", name, err)
		}
	}
	head := fixture(t, "head")
	if _, ok := decodeTally(head, stampMagic); ok {
		t.Error("a head passes for a stamp")
	}
	for at := range head {
		damaged := bytes.Clone(head)
		damaged[at] ^= 4
		if _, ok := decodeTally(damaged, headMagic); ok {
			t.Errorf("damage to byte %d passes", at)
		}
	}
}

// FuzzReceive holds that no message lifts a purge, or leaves a ledger that cannot be reopened.
func FuzzReceive(f *testing.F) {
	retirement := ledger.Record{Dot: ledger.Dot{Writer: 4, Seq: 1}, Body: ledger.EncodeRetirement(sampleVector)}
	for name := range sampleMessages {
		f.Add(fixture(f, name), message{kind: repairKind, records: []ledger.Record{retirement}}.encode())
	}
	f.Fuzz(func(t *testing.T, first, second []byte) {
		w := newWorld(1, 2, 0)
		w.ledgerSize = 4
		w.startAll()
		n := w.nodes[0]
		n.purgePage(0)
		for _, data := range [][]byte{first, second} {
			n.step(func(m *machine) { m.receive(w.nodes[1].name, data) })
			w.run(2 * tickInterval)
		}
		id := n.ledger.ID()
		n.cutPower()
		n.start()
		if _, good := n.check(0, response{}); good || n.ledger.ID() != id {
			t.Errorf("the purge is lifted: %v; the ledger is lost: %v", good, n.ledger.ID() != id)
		}
	})
}

// FuzzHeadsAndStamps adds the checksums itself, to get past them.
func FuzzHeadsAndStamps(f *testing.F) {
	bare := func(data []byte) []byte { return data[:len(data)-crc32.Size] }
	summed := func(data []byte) []byte {
		return binary.LittleEndian.AppendUint32(bytes.Clone(data), crc32.Checksum(data, castagnoli))
	}
	f.Add(bare(fixture(f, "head")), bare(fixture(f, "stamp")))
	f.Add(bare(tally{epoch: sampleTally.epoch}.encode(headMagic)), bare(fixture(f, "stamp")))
	w := newWorld(1, 1, 1)
	n := w.nodes[0]
	n.stranger = true
	w.startAll()
	p := n.purgePage(0)
	w.run(time.Second)
	f.Fuzz(func(t *testing.T, head, stamp []byte) {
		h := n.machine.heads
		position, ok := h.importStamp("m0", summed(head), summed(stamp))
		if parsed, _ := decodeTally(summed(stamp), stampMagic); ok && position >= p.position && parsed.vector.Seq(p.Writer) < p.Seq {
			t.Errorf("a stamp that lacks the purge became %d", position)
		}
		job := &headJob{heads: h, server: &server{}, patience: forever}
		next := job.change(summed(head))
		if next == nil {
			next = summed(head)
		}
		old, _ := decodeTally(summed(head), headMagic)
		if got, ok := decodeTally(next, headMagic); !ok || got.epoch == old.epoch && got.vector.Seq(p.Writer) < p.Seq {
			t.Errorf("the head became %+v", got)
		}
	})
}
