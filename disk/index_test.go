package disk

import (
	"math/rand/v2"
	"testing"
)

func TestIndexAndItsSavedFormAgreeWithAMap(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	hashes := make([]uint64, 3000)
	for i := range hashes {
		hashes[i] = r.Uint64() >> 8 // all in shard 0
	}
	live, copied, model := new(index), new(index), map[uint64]extent{}
	for round := range 60 {
		for range r.IntN(1 << (round % 12)) {
			hash := hashes[r.IntN(len(hashes))]
			if r.IntN(3) == 0 {
				live.remove(hash)
				delete(model, hash)
				continue
			}
			model[hash] = extent{r.Int64N(1<<addressBits) * granule, (1 + r.Int64N(1<<sizeBits-1)) * granule}
			live.set(hash, model[hash])
		}
		if round%7 == 0 {
			live.sweep(func(_ uint64, at extent, _ bool) bool { return at.size > mib })
			for hash, at := range model {
				if at.size <= mib {
					delete(model, hash)
				}
			}
		}
		items, kind := live[0].save(nil, false)
		if kind == shardSection {
			copied = new(index)
		}
		copied[0].load(items)
		for _, x := range []*index{live, copied} {
			var total int64
			for _, hash := range hashes {
				if at, _ := x.lookup(hash, hitFlag); at != model[hash] {
					t.Fatalf("round %d: %x is at %v, want %v", round, hash, at, model[hash])
				}
				total += model[hash].size
			}
			if objects, bytes := x.totals(); objects != int64(len(model)) || bytes != total {
				t.Fatalf("round %d: %d objects of %d bytes, want %d of %d", round, objects, bytes, len(model), total)
			}
		}
	}
}

func TestIndexTakesAtMost16BytesAnObject(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	x := new(index)
	for n := 1; n <= 2_000_000/shardCount; n++ {
		x.set(r.Uint64()>>8, extent{0, minRecord})
		if size := cap(x[0].slots) * slotSize; n >= 500_000/shardCount && size > 16*n {
			t.Fatalf("a shard takes %d bytes for %d objects", size, n)
		}
	}
}
