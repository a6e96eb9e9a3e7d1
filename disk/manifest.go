package disk

import "github.com/zeebo/xxh3"

const manifestSize = headerSize + 10*8

// A manifest is the content of the checkpoint file.
type manifest struct {
	seed        uint64
	ringSize    int64
	head        int64
	salt        uint64
	table       tableLayout
	indexID     uint64
	indexLength int64
}

func (m manifest) encode() []byte {
	data := appendHeader(make([]byte, 0, manifestSize), checkpointKind)
	for _, n := range []uint64{
		m.seed, uint64(m.ringSize), uint64(m.head),
		m.salt, uint64(m.table.buckets), uint64(m.table.bucketSize), uint64(m.table.filterSize),
		m.indexID, uint64(m.indexLength),
	} {
		data = le.AppendUint64(data, n)
	}
	return le.AppendUint64(data, xxh3.Hash(data))
}

func decodeManifest(data []byte) (manifest, error) {
	if err := checkHeader(data, checkpointKind); err != nil {
		return manifest{}, err
	}
	const sumAt = manifestSize - 8
	if len(data) != manifestSize || xxh3.Hash(data[:sumAt]) != le.Uint64(data[sumAt:]) {
		return manifest{}, errDamaged
	}
	word := func(i int) uint64 { return le.Uint64(data[headerSize+8*i:]) }
	inRange := true
	upTo := func(i int, limit int64) int64 {
		inRange = inRange && word(i) <= uint64(limit)
		return int64(word(i))
	}
	m := manifest{seed: word(0), salt: word(3), indexID: word(7)}
	m.ringSize = upTo(1, maxDiskSize)
	m.head = upTo(2, m.ringSize)
	m.table.bucketSize = upTo(5, maxBucketSize)
	m.table.filterSize = upTo(6, m.table.bucketSize)
	m.table.buckets = upTo(4, maxDiskSize/max(m.table.bucketSize, sectorSize))
	m.indexLength = upTo(8, maxDiskSize)
	if !inRange || m.table.buckets > 0 && m.table.bucketSize < sectorSize {
		return manifest{}, errDamaged
	}
	return m, nil
}
