package memcached

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"sync"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
)

const (
	firstPoll = 2 * time.Millisecond
	lastPoll  = 50 * time.Millisecond
)

// Lease asks for the right to fetch key for the whole cluster. Leases are
// advisory, so a fault counts as won. One that is not released, because its
// holder is dead or slow, expires within two seconds after lease_wait.
//
// release is never nil and does not block. It takes effect after the Puts that
// came before it, so that those who waited find the object.
func (t *Tier) Lease(ctx context.Context, cacheKey []byte) (release func(), won bool) {
	wait := t.pool.config.LeaseWait.Std()
	if wait <= 0 {
		return func() {}, true
	}
	key := t.pool.codec.key(leaseItem, cacheKey)
	lease := &memcache.Item{Key: t.pool.codec.aliases(key)[0], Value: []byte(rand.Text()), Expiration: expiry(wait)}
	if err := t.pool.do(ctx, key, func(l *link) error { return l.Add(lease) }); err != nil {
		return func() {}, !errors.Is(err, memcache.ErrNotStored)
	}
	return sync.OnceFunc(func() {
		if !t.queue.addAfterAll(key, func(ctx context.Context) { t.release(ctx, key, lease) }) {
			t.dropped.Add(1)
		}
	}), true
}

// release ends a lease only if it is still this one: a delete could remove a successor's.
func (t *Tier) release(ctx context.Context, key string, lease *memcache.Item) {
	_ = t.pool.do(ctx, key, func(l *link) error {
		held, err := l.Get(lease.Key)
		if err != nil || !bytes.Equal(held.Value, lease.Value) {
			return err
		}
		return l.replace(held, &memcache.Item{Key: lease.Key, Expiration: -1})
	})
}

// Await follows a lost Lease. It returns true once that lease has ended, and
// false when lease_wait has passed, ctx has ended or the server has failed.
func (t *Tier) Await(ctx context.Context, cacheKey []byte) bool {
	ctx, cancel := context.WithTimeout(ctx, t.pool.config.LeaseWait.Std())
	defer cancel()
	key := t.pool.codec.key(leaseItem, cacheKey)
	alias := t.pool.codec.aliases(key)[0]
	var first, held *memcache.Item
	for pause := firstPoll; sleep(ctx, pause); pause = min(pause*3/2, lastPoll) {
		err := t.pool.do(ctx, key, func(l *link) (err error) {
			held, err = l.Get(alias)
			return err
		})
		switch {
		case err != nil:
			return errors.Is(err, memcache.ErrCacheMiss)
		case first == nil:
			first = held
		case !bytes.Equal(held.Value, first.Value):
			return true
		}
	}
	return false
}
