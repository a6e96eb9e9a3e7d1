package memcached

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/bradfitz/gomemcache/memcache"

	"github.com/terrace-cache/terrace/internal/memcachedtest"
	"github.com/terrace-cache/terrace/internal/object"
)

func oneServer(t *testing.T, args ...string) string {
	t.Parallel()
	return memcachedtest.Start(t, args...).Addr()
}

func TestAnotherNodeReadsWhatOneWrote(t *testing.T) {
	cfg := settings(oneServer(t))
	writer, reader := newNode(t, cfg), newNode(t, cfg)
	key := "http://example.com/ spaces\r\nand " + strings.Repeat("length", 2000)
	reader.expect(key, miss)
	o, _ := response(key, []byte("body"))
	writer.Put(o, nil)
	writer.Close()
	if got := reader.Get(ctx, []byte(key)); got == nil || got.Meta != o.Meta || got.Stamp() != 7 {
		t.Fatalf("got %+v", got)
	}
	reader.expect(key, "body")
	nodeOn(t, NewPool(cfg, "other", nil, nil)).expect(key, miss)
	eventually(t, "the server's usage is known", func() bool {
		s := writer.Stats()
		return s.Healthy && s.Writes == 1 && s.Errors == 0 && s.Objects == 1 && s.Bytes > 12000 && s.Capacity == 64<<20
	})
}

func TestStampsGovernResponsesOnly(t *testing.T) {
	cfg := settings(oneServer(t))
	healthy, behind := newNode(t, cfg), newNode(t, cfg)
	behind.stamps.refuse = true
	healthy.put("a", "body")
	behind.expect("a", miss)
	behind.put("b", "body")
	healthy.expect("b", miss)

	marker, _ := response("c", []byte("variants"))
	marker.Kind = object.Variants
	behind.Put(marker, nil)
	behind.settle()
	behind.expect("c", "variants")
}

func TestLongLivesAreClamped(t *testing.T) {
	n := newNode(t, settings(oneServer(t)))
	for _, expires := range []int64{time.Now().AddDate(0, 0, 30).UnixNano(), time.Now().AddDate(1, 0, 0).UnixNano(), object.Never} {
		key, body := fmt.Sprint(expires), noise(object.ChunkSize+1)
		o, chunks := response(key, body)
		o.Expires = expires
		n.Put(o, chunks)
		n.settle()
		n.expect(key, string(body))
	}
	for d, want := range map[time.Duration]int32{-time.Hour: 1, 1: 2, time.Minute: 61, object.Never: maxExpiry} {
		if got := expiry(d); got != want {
			t.Errorf("expiry(%v) = %d, want %d", d, got, want)
		}
	}
}

func TestLargeObjectsAreChunked(t *testing.T) {
	first := oneServer(t)
	cfg := settings(first, memcachedtest.Start(t).Addr())
	cfg.MaxObject = 3 << 20
	n := newNode(t, cfg, 1)
	body := noise(3 << 20)
	o, chunks := response("large", body)
	n.Put(o, func(index int) *object.Object {
		if err := n.pool.do(ctx, n.plainKey("large"), func(l *link) error { return l.Touch(n.itemKey("large"), 60) }); err == nil {
			t.Errorf("the object was there before chunk %d", index)
		}
		return chunks(index)
	})
	n.settle()
	n.expect("large", string(body))

	n.remove(ctx, n.chunkKey(o, 11))
	n.expect("large", miss)

	for name, put := range map[string]func(){
		"over max_object": func() { n.Put(response("k", noise(3<<20+1))) },
		"a lost chunk": func() {
			o, _ := response("k", body)
			n.Put(o, func(int) *object.Object { return nil })
		},
		"over the item limit": func() {
			o, _ := response("k", nil)
			o.Tags = strings.Repeat("t", maxItem)
			n.Put(o, nil)
		},
	} {
		n.put("k", "old")
		n.expect("k", "old")
		put()
		n.settle()
		if got := n.read("k"); got != miss || n.Stats().Errors > 0 {
			t.Errorf("%s: got %.20q, with %+v", name, got, n.Stats())
		}
	}
}

func TestLargestItemFitsADefaultServer(t *testing.T) {
	addr := oneServer(t)
	n := newNode(t, settings(addr))
	o, _ := response("k", []byte("body"))
	o.Tags += strings.Repeat("t", maxItem-len(n.pool.codec.wrapObject("", o, []byte{7})))
	n.Put(o, nil)
	n.settle()
	n.expect("k", "body")
}

func TestServerWithSmallItemsStaysInUse(t *testing.T) {
	n := newNode(t, settings(oneServer(t, "-I", "512k")))
	n.put("large", "old")
	for range 2 * tripAfter {
		o, _ := response("large", nil)
		o.Tags = strings.Repeat("t", 600<<10)
		n.Put(o, nil)
	}
	n.settle()
	n.put("small", "body")
	n.expect("small", "body")
	n.expect("large", miss)
}

func TestOlderCopyDoesNotReplaceANewerOne(t *testing.T) {
	cfg := settings(oneServer(t))
	for key, nodes := range map[string][2]*node{
		"without keys":               {newNode(t, cfg), newNode(t, cfg)},
		"halfway through a rotation": {newNode(t, cfg, 1, 2), newNode(t, cfg, 2, 1)},
	} {
		now := time.Now()
		for i, step := range []struct {
			body    string
			fetched time.Duration
			want    string
		}{
			{"first", -time.Minute, "first"},
			{"older", -time.Hour, "first"},
			{"as old", -time.Minute, "as old"},
			{"from a wrong clock", time.Hour, "from a wrong clock"},
			{"current", 0, "current"},
		} {
			writer := nodes[i%2]
			o, _ := response(key, []byte(step.body))
			o.Fetched = now.Add(step.fetched).UnixNano()
			writer.Put(o, nil)
			writer.settle()
			nodes[0].expect(key, step.want)
			nodes[1].expect(key, step.want)
		}
	}
}

// stall holds up the lane of a key, with a write of that key, until resume is called.
func (n *node) stall(key string) (resume func()) {
	entered, resumed := make(chan struct{}), make(chan struct{})
	o, chunks := response(key, noise(object.ChunkSize+1))
	n.Put(o, func(index int) *object.Object {
		if index == 0 {
			close(entered)
			<-resumed
		}
		return chunks(index)
	})
	<-entered
	return func() { close(resumed) }
}

func TestDeleteFollowsEarlierPutsAndHidesAtOnce(t *testing.T) {
	n := newNode(t, settings(oneServer(t)))
	n.put("k", "old")
	resume := n.stall("k")
	n.Delete("k")
	during := n.Get(ctx, []byte("k"))
	resume()
	if during != nil {
		t.Error("a key with a queued delete was a hit")
	}
	n.settle()
	n.expect("k", miss)
	n.put("k", "new")
	n.expect("k", "new")
}

func TestQueueIsBoundedAndKeepsRoomForDeletes(t *testing.T) {
	n := newNode(t, settings(oneServer(t)))
	for _, size := range []int{1, object.ChunkSize} {
		resume := n.stall("k")
		before := n.Stats().Dropped
		o, _ := response("k", noise(size))
		o.Expires = 0
		for range laneLength {
			n.Put(o, nil)
		}
		full := n.Stats()
		n.Delete("k")
		after := n.Stats()
		resume()
		if full.Queued > maxLaneWrites+1 || (full.Queued-1)*int64(size) > maxQueuedBytes ||
			full.Dropped-before != uint64(laneLength+1-full.Queued) || after.Queued != full.Queued+1 {
			t.Errorf("size %d: %+v, and after a delete %+v", size, full, after)
		}
		n.settle()
	}
	if held := n.queue.bytes.Load(); held != 0 {
		t.Errorf("an empty queue holds %d bytes", held)
	}
}

func TestEncryption(t *testing.T) {
	addr := oneServer(t)
	cfg := settings(addr)
	plain, old, rotated, stranger := newNode(t, cfg), newNode(t, cfg, 1), newNode(t, cfg, 2, 1), newNode(t, cfg, 3)

	planted, _ := response("secret-url", []byte("planted"))
	key := old.itemKey("secret-url")
	check(t, direct(t, addr).Set(&memcache.Item{Key: key, Value: plain.pool.codec.wrapObject(key, planted, []byte{7})}))
	old.expect("secret-url", miss)
	old.put("secret-url", "secret-body")
	check(t, old.pool.UpdateHead(ctx, addr, func([]byte) []byte { return []byte("secret-head") }))
	for _, key := range []string{old.itemKey("secret-url"), old.pool.headKey} {
		item, err := direct(t, addr).Get(key)
		check(t, err)
		if bytes.Contains(append(item.Value, key...), []byte("secret")) {
			t.Errorf("the server holds %q", item.Value)
		}
	}
	rotated.expect("secret-url", "secret-body")
	stranger.expect("secret-url", miss)
	plain.expect("secret-url", miss)
	if rotated.stamps.head != "secret-head" || stranger.stamps.head != "" {
		t.Errorf("heads: %q with the key, %q without", rotated.stamps.head, stranger.stamps.head)
	}
}

func TestWithKeysAGuessedURLCannotBeConfirmed(t *testing.T) {
	addr := oneServer(t)
	const url = "http://example.com/guess"
	for _, keys := range [][]byte{{1}, nil} {
		n := newNode(t, settings(addr), keys...)
		n.put(url, "body")
		if _, won := n.Lease(ctx, []byte(url)); !won {
			t.Fatal("the lease was not won")
		}
		for _, sort := range []byte{objectItem, leaseItem} {
			if _, err := direct(t, addr).Get(n.pool.codec.key(sort, []byte(url))); (err == nil) != (keys == nil) {
				t.Errorf("with %d keys, a guess of item %c gives: %v", len(keys), sort, err)
			}
		}
	}
}

func TestAnOlderCopyDoesNotWaitBehindANewerOneUnderAnotherKey(t *testing.T) {
	cfg := settings(oneServer(t))
	behind, ahead := newNode(t, cfg, 1, 2), newNode(t, cfg, 2, 1)
	for age, writer := range []*node{ahead, behind} {
		o, _ := response("k", []byte("body"))
		o.Fetched = time.Now().Add(-time.Duration(age) * time.Minute).UnixNano()
		writer.Put(o, nil)
		writer.settle()
	}
	// As if the server had evicted the newer.
	check(t, ahead.pool.do(ctx, ahead.plainKey("k"), func(l *link) error { return l.Delete(ahead.itemKey("k")) }))
	behind.expect("k", miss)
}

func TestNodesHalfwayThroughARotationShareEveryChange(t *testing.T) {
	cfg := settings(oneServer(t), memcachedtest.Start(t).Addr())
	behind, ahead := newNode(t, cfg, 1, 2), newNode(t, cfg, 2, 1)
	large := string(noise(2*object.ChunkSize + 1))
	for i := range 4 {
		key := fmt.Sprint(i)
		behind.put(key, large)
		ahead.expect(key, large)
		ahead.put(key, "replaced")
		behind.expect(key, "replaced")
		// As if the server had evicted it.
		check(t, ahead.pool.do(ctx, ahead.plainKey(key), func(l *link) error { return l.Delete(ahead.itemKey(key)) }))
		behind.expect(key, miss)

		behind.put(key, "deleted")
		ahead.Delete(key)
		ahead.settle()
		behind.expect(key, miss)
	}
}

func TestDamagedOrMovedItemsAreMisses(t *testing.T) {
	addr := oneServer(t)
	client := direct(t, addr)
	for _, keys := range [][]byte{nil, {1}} {
		n := newNode(t, settings(addr), keys...)
		n.put("a", "body")
		item, err := client.Get(n.itemKey("a"))
		check(t, err)
		check(t, client.Set(&memcache.Item{Key: n.itemKey("b"), Value: item.Value}))
		n.expect("b", miss)

		other, _ := response("other", nil)
		check(t, client.Set(&memcache.Item{Key: n.itemKey("b"), Value: n.pool.codec.wrapObject(n.itemKey("b"), other, []byte{7})}))
		n.expect("b", miss)

		for at := range item.Value {
			item.Value[at] ^= 1
			check(t, client.Set(item))
			item.Value[at] ^= 1
			n.expect("a", miss)
		}
		n.put("a", "repaired")
		n.expect("a", "repaired")
	}
}

func BenchmarkGet(b *testing.B) {
	addr := memcachedtest.Start(b).Addr()
	for name, keys := range map[string][]byte{"plain": nil, "encrypted": {1}} {
		n := newNode(b, settings(addr), keys...)
		for _, size := range []int{1 << 10, 100 << 10} {
			b.Run(fmt.Sprint(name, "/", size), func(b *testing.B) {
				n.put("k", string(noise(size)))
				b.ReportAllocs()
				for b.Loop() {
					if n.Get(ctx, []byte("k")) == nil {
						b.Fatal("a miss")
					}
				}
			})
		}
	}
}
