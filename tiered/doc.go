// Package tiered stores objects in memory, on disk and in Memcached, and reads
// through them in that order. It knows nothing of HTTP.
//
// Whatever a lookup returns has been checked against the purge ledger and has
// not expired for good. A tier that fails is a miss.
//
// # The life of an object
//
//	Put ─▶ window ─▶ main (Ristretto) ─▶ queue ─▶ disk
//	  │      ▲  └──────── refused ─────────▲        │
//	  │      └───────────── promoted ───────────────┤
//	  └─▶ Memcached ────────────────────────────────┘
//
// The window is a small FIFO, in which a new object is readable at once and can
// earn hits. Ristretto decides which objects go on to the main part, and which
// make room for them. Two cases are decided by sampling instead: an object that was
// asked for only once may displace only another that is idle, and where priorities
// or memory.max_objects are at stake the object of least worth goes. What leaves
// waits in a bounded queue for a worker to write it to disk. One index covers all
// three places, and is read without a lock.
//
// # Order
//
// Of two copies under one key, the one whose fetch began later wins:
//
//   - A key has at most one entry in the index, and it hides the disk's copy.
//   - An entry leaves the index only once the disk holds its object, or nothing.
//     One that is not to be written becomes a tombstone, which deletes.
//   - Writes for one key take turns, and each is skipped if its entry was replaced.
//   - The history remembers what has left, for the fetch or the read that ends late.
//
// A crash can bring back a copy that was replaced or deleted since the last
// checkpoint. It never brings back one that was purged: the ledger sees to that.
//
// Locks are taken in this order: Store.order or diskTier.turns, then memory.mu.
// memory.mu is never held while a device or the network is waited for.
package tiered
