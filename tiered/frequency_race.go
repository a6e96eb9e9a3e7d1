//go:build race

package tiered

// Ristretto gathers accesses in a sync.Pool, which under the race detector drops
// one item in four. A longer buffer would never fill, and nothing would be counted.
const ristrettoBuffer = 1
