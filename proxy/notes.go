package proxy

import (
	"hash/maphash"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/reason"
)

// These tables hold what the proxy remembers beside the cache. Each has a fixed
// size, and forgetting an entry costs no more than a little time or precision.

var seed = maphash.MakeSeed()

// noteTable keeps one number for each of the keys that were last noted, by their hashes.
type noteTable [1 << 15]atomic.Uint64

const noteBits = 32

func (t *noteTable) get(hash uint64) uint32 {
	if note := t[hash%uint64(len(t))].Load(); note>>noteBits == hash>>noteBits {
		return uint32(note)
	}
	return 0
}

func (t *noteTable) set(hash uint64, value uint32) {
	if t.get(hash) != value {
		t[hash%uint64(len(t))].Store(hash>>noteBits<<noteBits | uint64(value))
	}
}

// passTable marks the keys whose last response could not be shared. Requests
// for those go to the origin side by side, until one is answered otherwise.
type passTable struct{ notes noteTable }

const passSeconds = 30

// passHash tells requests with credentials apart, so that a visitor who is
// logged in does not stop the others from sharing a fetch.
func (x *exchange) passHash() uint64 {
	hash := maphash.Bytes(seed, x.key)
	if x.plan.Credentials {
		return ^hash
	}
	return hash
}

func seconds(nanoseconds int64) int64 { return nanoseconds / int64(time.Second) }

func (t *passTable) has(hash uint64, now int64) bool { return int64(t.notes.get(hash)) > seconds(now) }
func (t *passTable) mark(hash uint64, now int64)     { t.notes.set(hash, uint32(seconds(now)+passSeconds)) }
func (t *passTable) clear(hash uint64)               { t.notes.set(hash, 0) }

// refusalTable remembers, for explanations, why a URL was last not stored.
type refusalTable struct{ notes noteTable }

func (t *refusalTable) get(key []byte) reason.Reason {
	return reason.Reason(t.notes.get(maphash.Bytes(seed, key)))
}

func (t *refusalTable) set(key []byte, why reason.Reason) {
	t.notes.set(maphash.Bytes(seed, key), uint32(why))
}

// hostSet holds the first hosts whose responses were stored.
type hostSet struct {
	mu    sync.RWMutex
	hosts map[string]bool
}

const maxHosts = 4096

func (s *hostSet) has(host string) bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.hosts[header.CanonicalHost(host, "")]
}

func (s *hostSet) add(host string) {
	if s.has(host) {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.hosts == nil {
		s.hosts = map[string]bool{}
	}
	if len(s.hosts) < maxHosts {
		s.hosts[strings.Clone(header.CanonicalHost(host, ""))] = true
	}
}

// KnowsHost reports whether a site names the host, or a response for it has been stored.
func (p *Proxy) KnowsHost(host string) bool {
	return p.settings.Load().Router.Knows(host) || p.hosts.has(host)
}
