//go:build !race

package tiered

// ristrettoBuffer is how many accesses Ristretto gathers before it counts them.
const ristrettoBuffer = 64
