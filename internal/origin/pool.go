package origin

import (
	"slices"
	"sync"
	"time"
)

const (
	maxIdle     = 1024
	idleTimeout = 30 * time.Second
	// surelyOpen is shorter than any common server's keep-alive timeout. A request
	// that cannot be sent twice takes no connection idle for longer, since the
	// origin might close that one just as the request is on its way.
	surelyOpen = time.Second
)

// pool holds an origin's idle connections, the most recently used last.
type pool struct {
	mu     sync.Mutex
	idle   []*conn
	closed bool
}

// take returns the newest connection, unless it has been idle since before the given instant.
func (p *pool) take(since instant) *conn {
	p.mu.Lock()
	defer p.mu.Unlock()
	last := len(p.idle) - 1
	if last < 0 || p.idle[last].idleSince < since {
		return nil
	}
	c := p.idle[last]
	p.idle[last], p.idle = nil, p.idle[:last]
	return c
}

func (p *pool) put(c *conn) {
	c.idleSince = clock()
	p.mu.Lock()
	kept := !p.closed && len(p.idle) < maxIdle
	if kept {
		p.idle = append(p.idle, c)
	}
	p.mu.Unlock()
	if !kept {
		c.close()
	}
}

// expire closes the connections idle since before the given instant, and returns their number.
func (p *pool) expire(before instant) int {
	p.mu.Lock()
	n := 0
	for n < len(p.idle) && p.idle[n].idleSince <= before {
		n++
	}
	expired := slices.Clone(p.idle[:n])
	p.idle = slices.Delete(p.idle, 0, n)
	p.mu.Unlock()
	for _, c := range expired {
		c.close()
	}
	return n
}

func (p *pool) close() {
	p.mu.Lock()
	p.closed = true
	p.mu.Unlock()
	p.expire(clock())
}
