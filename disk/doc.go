// Package disk keeps keys and bytes in a folder of bounded size, in the manner of CacheLib's
// Navy. It is a cache: it may forget any key, but it returns no bytes other than those put.
//
// Values longer than bighash_max_item go to the block cache, a ring of regions. Records are
// appended at its head, and whole regions are reclaimed ahead of it; a record that was read
// since it was written is appended again. An index in memory takes 12 bytes a slot. Shorter
// values go to BigHash, a table of fixed buckets, each a FIFO. It has no index, only a Bloom
// filter per bucket.
//
// Callers never write to the device: they copy into bounded buffers, which goroutines of the
// cache write out. No lock that a reader takes is held across a write.
//
// # What survives a crash
//
// After a crash the cache is as it was at the last Checkpoint that succeeded, less what has
// been evicted, replaced or moved by reclaim since. A key may come back in a later form than
// it had then, never in an earlier one. A power cut can also tear, and so empty, the buckets
// written since. Damage costs the record, the bucket or the part of the index that it is in;
// damage to the checkpoint file or to a section's head in the index file empties the cache.
//
// # Files
//
// Integers are little-endian, widths are in bytes, and sums are 64-bit XXH3. Every file opens
// with this header. The version is there twice, so that damage is not taken for a new format.
//
//	| "TERRACE" 7 | kind 1: C, I, B or H | version 4 | version 4 |
//
// "checkpoint" (C) is replaced by a rename, which is what commits a checkpoint. Its sum has
// seed 0 and covers all before it. A key's hash is its sum under the seed given here.
//
//	| header | seed 8 | ring size 8 | ring head 8 | salt 8 | buckets 8 | bucket size 8 |
//	| filter size 8 | index id 8 | index length 8 | sum 8 |
//
// "blocks" (B) holds the ring, from offset 4096. A record starts at a multiple of 128 and
// takes at least 1024 bytes. It may cross from one region into the next, so the file does not
// depend on region_size. Each write is padded with zeros to block_size. The sum is under the
// seed, and covers the rest of the record but for its padding.
//
//	| sum 8 | entry | zeros |        entry = | key length 1 | value length 4 | key | value |
//
// "buckets" (H) holds the buckets, from offset 4096. A key's bucket is hash × buckets / 2⁶⁴.
// The sum is under salt + the bucket's number, and covers the length and the entries. An entry
// counts only if the bucket's filter has its key. While a change of geometry moves the entries
// to a new table, the old one is called "buckets.old".
//
//	| sum 8 | length of the entries 4 | entries, oldest first | zeros |
//
// "index-ID" (I), with the index id in hexadecimal, is a journal of what memory knows about
// both engines. It counts up to the index length. A checkpoint appends what has changed, or
// starts a new file once the journal is half as long again as a new one would be. After the
// header come sections. Both sums are under the index id; the second is the low half of the
// sum of the 14 bytes before it.
//
//	| kind 1 | part 1 | length 4 | sum of the items 8 | sum 4 | items |
//
// Kind S replaces the shard of the block index whose hashes have part as their top byte, and
// kind D amends it. Their items are slots. Address and size count units of 128 bytes, and a
// size of 0 removes the key. The second word is drawn in bits, the highest first.
//
//	| hash bits 55–24 4 | word 8 |   word = | hash bits 23–12 | address 36 | size 14 | 0 0 |
//
// Kind F describes buckets whose number modulo 8 is part. Those never described are empty.
//
//	| bucket 4 | entries 2 | length of the entries 4 | filter |
package disk
