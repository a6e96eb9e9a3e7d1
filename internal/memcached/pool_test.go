package memcached

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/bradfitz/gomemcache/memcache"

	"github.com/terrace-cache/terrace/internal/memcachedtest"
)

func TestHeadLosesNoUpdate(t *testing.T) {
	addr := oneServer(t)
	const writers, each = 4, 25
	var done sync.WaitGroup
	for range writers {
		n := newNode(t, settings(addr), 1)
		done.Go(func() {
			for range each {
				if err := n.pool.UpdateHead(ctx, addr, func(old []byte) []byte { return append(old, 'x') }); err != nil {
					t.Error(err)
				}
			}
		})
	}
	done.Wait()
	n := newNode(t, settings(addr), 1)
	check(t, n.pool.UpdateHead(ctx, addr, func([]byte) []byte { return nil }))
	n.expect("absent", miss)
	if len(n.stamps.head) != writers*each {
		t.Errorf("the head has %d updates of %d", len(n.stamps.head), writers*each)
	}

	check(t, direct(t, addr).Set(&memcache.Item{Key: n.pool.headKey, Value: []byte("junk")}))
	check(t, n.pool.UpdateHead(ctx, addr, func(old []byte) []byte { return fmt.Append(nil, "old is nil: ", old == nil) }))
	n.expect("absent", miss)
	if n.stamps.head != "old is nil: true" {
		t.Errorf("a damaged head became %q", n.stamps.head)
	}
}

func TestEachServerHasItsOwnHeadAndKeys(t *testing.T) {
	stays, goes := oneServer(t), memcachedtest.Start(t)
	n := newNode(t, settings(stays, goes.Addr()))
	for _, addr := range n.pool.Servers() {
		check(t, n.pool.UpdateHead(ctx, addr, func([]byte) []byte { return []byte(addr) }))
	}
	homes := make(map[string]string)
	for i := range 50 {
		key := fmt.Sprint(i)
		n.put(key, "body")
		n.expect(key, "body")
		if homes[key] = n.pool.pick(n.itemKey(key)).address; n.stamps.head != homes[key] {
			t.Fatalf("a key on %s came with the head of %s", homes[key], n.stamps.head)
		}
	}
	goes.Stop()
	for key, home := range homes {
		n.expect(key, map[string]string{stays: "body", goes.Addr(): miss}[home])
	}
}

func TestRendezvousSpreadsEvenlyAndMovesLittle(t *testing.T) {
	poolOf := func(size int) *Pool {
		p, l := new(Pool), new(layout)
		for i := range size {
			l.servers = append(l.servers, newServer(fmt.Sprint("server", i), 0, nil, nil))
		}
		p.layout.Store(l)
		return p
	}
	four, five, c := poolOf(4), poolOf(5), newCodec("default", nil)
	shares := make(map[string]int)
	for i := range 10000 {
		key := c.key(objectItem, fmt.Append(nil, i))
		before, after := four.pick(key).address, five.pick(key).address
		if after != before && after != "server4" {
			t.Fatalf("a key moved from %s to %s", before, after)
		}
		shares[after]++
	}
	for server, share := range shares {
		if share < 1800 || share > 2200 {
			t.Errorf("%s has %d of 10000 keys", server, share)
		}
	}
}

func TestNamesAreResolvedAgain(t *testing.T) {
	addr := oneServer(t)
	_, port, _ := net.SplitHostPort(addr)
	var known atomic.Bool
	var failures atomic.Int32
	n := nodeOn(t, newPool(settings("cache.test:"+port), "default", nil, nil, func(context.Context, string, string) ([]netip.Addr, error) {
		if known.Load() {
			return []netip.Addr{netip.IPv6Loopback(), netip.MustParseAddr("::ffff:127.0.0.1")}, nil
		}
		failures.Add(1)
		return nil, errors.New("no such host")
	}))
	n.put("k", "body")
	n.expect("k", miss)
	if _, won := n.Lease(ctx, page); !won || n.Stats().Healthy {
		t.Errorf("with no server: lease won %v, %+v", won, n.Stats())
	}

	known.Store(true)
	eventually(t, "the name has resolved", func() bool { return slices.Equal(n.pool.Servers(), []string{addr}) })
	n.put("k", "body")

	known.Store(false)
	layout, before := n.pool.layout.Load(), failures.Load()
	eventually(t, "a lookup has failed", func() bool { return failures.Load() > before && n.pool.layout.Load() != layout })
	n.expect("k", "body")
}
