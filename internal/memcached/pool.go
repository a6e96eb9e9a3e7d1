// Package memcached is the tier that nodes share.
//
// A Pool speaks to the servers and keeps each one's head, the small item that
// tells which purges there have been. A Tier stores objects and leases in a Pool.
//
// Each key belongs to one server, by rendezvous hashing. While that server is
// down its keys are misses: moving them would bring back, on its return, copies
// that were replaced or deleted elsewhere. Memcached has no authentication, so
// nothing that it says is trusted, and every fault is a miss.
package memcached

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/zeebo/xxh3"
	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/seal"
)

// maxHeadAttempts bounds the rounds of one compare-and-swap among busy writers.
const maxHeadAttempts = 64

// Pool is the configured servers. It is safe for concurrent use.
type Pool struct {
	config  config.Memcached
	codec   codec
	headKey string
	log     *zap.Logger

	lookup func(ctx context.Context, network, host string) ([]netip.Addr, error)
	// resolved holds the last good answer for each configured name. It belongs to resolve.
	resolved map[string][]string
	layout   atomic.Pointer[layout]

	errors  atomic.Uint64
	stop    context.CancelFunc
	workers sync.WaitGroup
}

// layout is what the configured names stand for at one time.
type layout struct {
	servers    []*server
	unresolved []string
}

// NewPool returns a pool whether or not its servers are up.
func NewPool(cfg config.Memcached, namespace string, ring *seal.Ring, log *zap.Logger) *Pool {
	return newPool(cfg, namespace, ring, log, net.DefaultResolver.LookupNetIP)
}

func newPool(cfg config.Memcached, namespace string, ring *seal.Ring, log *zap.Logger,
	lookup func(context.Context, string, string) ([]netip.Addr, error),
) *Pool {
	if log == nil {
		log = zap.NewNop()
	}
	ctx, stop := context.WithCancel(context.Background())
	p := &Pool{config: cfg, codec: newCodec(namespace, ring), log: log, lookup: lookup, stop: stop}
	p.headKey = p.codec.key(headItem, nil)
	p.layout.Store(new(layout))
	p.resolve(ctx)
	p.workers.Go(func() { repeat(ctx, resolveInterval, p.resolve) })
	p.workers.Go(func() {
		p.probe(ctx)
		repeat(ctx, retryInterval, p.probe)
	})
	return p
}

// Close ends the pool's work and closes its connections.
func (p *Pool) Close() {
	p.stop()
	p.workers.Wait()
	for _, s := range p.layout.Load().servers {
		s.close()
	}
}

// Servers returns the servers' addresses, healthy or not. They change as DNS does.
func (p *Pool) Servers() []string {
	var addresses []string
	for _, s := range p.layout.Load().servers {
		addresses = append(addresses, s.address)
	}
	return addresses
}

// UpdateHead replaces a server's head by what change makes of it, and calls
// change again if another writer came between. A head that is absent or
// unreadable is given as nil, and a result of nil leaves it as it is.
func (p *Pool) UpdateHead(ctx context.Context, address string, change func(old []byte) []byte) error {
	s := p.layout.Load().find(address)
	if s == nil {
		return fmt.Errorf("memcached: %s is no longer one of the servers", address)
	}
	for attempt := range maxHeadAttempts {
		var old *memcache.Item
		err := s.doUrgent(ctx, func(l *link) (err error) {
			old, err = l.Get(p.headKey)
			return err
		})
		if !answered(err) {
			return fmt.Errorf("memcached: reading the head on %s: %w", address, err)
		}
		current := p.open(p.headKey, old)
		head := change(current)
		// Left under a key that is then removed, it would be lost, and with it every object on the server.
		if head == nil && current != nil && p.codec.retiring(old.Value) {
			head = current
		}
		if head == nil {
			return nil
		}
		item := &memcache.Item{Key: p.headKey, Value: p.codec.wrap(p.headKey, head)}
		if len(item.Value) > maxItem {
			return fmt.Errorf("memcached: a head of %d bytes is over the limit of %d", len(item.Value), maxItem)
		}
		err = s.doUrgent(ctx, func(l *link) error { return l.replace(old, item) })
		if err == nil {
			return nil
		}
		if !answered(err) {
			return fmt.Errorf("memcached: writing the head on %s: %w", address, err)
		}
		// Writers that retry in step would keep colliding.
		sleep(ctx, rand.N(time.Duration(attempt+1)*100*time.Microsecond))
	}
	return fmt.Errorf("memcached: the head on %s changed under each of %d attempts", address, maxHeadAttempts)
}

// Reseal moves the heads to the ring's first key. That of a server which fails moves with its next update.
func (p *Pool) Reseal() {
	ctx, cancel := context.WithTimeout(context.Background(), 2*p.config.Timeout.Std())
	defer cancel()
	var updates sync.WaitGroup
	for _, address := range p.Servers() {
		updates.Go(func() { _ = p.UpdateHead(ctx, address, func([]byte) []byte { return nil }) })
	}
	updates.Wait()
}

// open returns the payload of an item read at key, or nil if it is absent or unreadable.
func (p *Pool) open(key string, item *memcache.Item) []byte {
	if item == nil {
		return nil
	}
	payload, err := p.codec.unwrap(key, item.Value)
	if err != nil {
		p.reject(err)
		return nil
	}
	return payload
}

// reject notes an item that cannot be used. Items of other keys are expected after a rotation.
func (p *Pool) reject(err error) {
	if !errors.Is(err, seal.ErrUnknownKey) && !errors.Is(err, seal.ErrPlain) {
		p.errors.Add(1)
	}
	p.log.Debug("memcached item ignored", zap.Error(err))
}

// pick returns the server that a key belongs to, or nil if no name has resolved yet.
func (p *Pool) pick(key string) *server {
	var best *server
	var bestScore uint64
	for _, s := range p.layout.Load().servers {
		if score := xxh3.HashStringSeed(key, s.seed); best == nil || score > bestScore {
			best, bestScore = s, score
		}
	}
	return best
}

// do runs an exchange with the server that a key belongs to.
func (p *Pool) do(ctx context.Context, key string, exchange func(*link) error) error {
	s := p.pick(key)
	if s == nil {
		return memcache.ErrNoServers
	}
	return s.do(ctx, exchange)
}

// probe keeps each server's health and usage current even if no client asks.
func (p *Pool) probe(ctx context.Context) {
	var probes sync.WaitGroup
	for _, s := range p.layout.Load().servers {
		probes.Go(func() { s.probe(ctx, p.codec.key(leaseItem, nil)) })
	}
	probes.Wait()
}

func (l *layout) find(address string) *server {
	for _, s := range l.servers {
		if s.address == address {
			return s
		}
	}
	return nil
}

func repeat(ctx context.Context, interval time.Duration, work func(context.Context)) {
	for sleep(ctx, interval) {
		work(ctx)
	}
}

// sleep reports whether d passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
