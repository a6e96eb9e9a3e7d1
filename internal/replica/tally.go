package replica

import (
	"encoding/binary"
	"hash/crc32"

	"github.com/terrace-cache/terrace/internal/ledger"
	"github.com/terrace-cache/terrace/internal/ledger/codec"
)

// tally is the form of both things that a replica keeps in Memcached:
//
//	'H' or 'S' | version 1 | epoch (fixed) | vector | CRC-32C of all that 4
//
// In a server's head, the vector is the purges that a reader must have. In an object's
// stamp, it is the records that are known not to purge the object.
type tally struct {
	// epoch is random and never zero. An object counts only under the one that it was written in.
	epoch  uint64
	vector ledger.Vector
}

const (
	headMagic    = 'H'
	stampMagic   = 'S'
	tallyVersion = 1
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func (t tally) encode(magic byte) []byte {
	b := append(make([]byte, 0, 16+12*len(t.vector)), magic, tallyVersion)
	b = t.vector.Append(codec.AppendFixed(b, t.epoch))
	return binary.LittleEndian.AppendUint32(b, crc32.Checksum(b, castagnoli))
}

func decodeTally(data []byte, magic byte) (tally, bool) {
	end := len(data) - crc32.Size
	if end < 0 || binary.LittleEndian.Uint32(data[end:]) != crc32.Checksum(data[:end], castagnoli) {
		return tally{}, false
	}
	r := codec.NewReader(data[:end])
	r.Require(r.Byte() == magic && r.Byte() == tallyVersion)
	t := tally{r.Fixed(), ledger.ReadVector(&r)}
	if r.End() != nil || t.epoch == 0 {
		return tally{}, false
	}
	return t, true
}
