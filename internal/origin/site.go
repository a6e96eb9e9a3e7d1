package origin

import (
	"context"
	"errors"
	"math"
	"sync/atomic"

	"github.com/terrace-cache/terrace/internal/match"
	"github.com/terrace-cache/terrace/internal/reason"
)

// maxOrigins is what an originSet holds.
const maxOrigins = 64

// originSet has a bit for each of a site's origins.
type originSet uint64

func (s originSet) has(i int) bool { return s&(1<<i) != 0 }
func (s *originSet) add(i int)     { *s |= 1 << i }

// Site is a pool of origins that serve the same content.
type Site struct {
	name    string
	hosts   match.Hosts
	paths   match.Paths
	servers []*server
	retries int
	turn    atomic.Uint64
}

// Name returns the site's name.
func (s *Site) Name() string { return s.name }

// progress is how far a failed attempt got, which decides whether another may follow.
type progress uint8

const (
	// unsent requests, of any kind, move on to the next origin.
	unsent progress = iota
	// dropped requests lost their connection with no byte in answer. Safe ones are sent again, if need be to the same origin.
	dropped
	// unanswered requests timed out or got nonsense. Safe ones are sent to another origin.
	unanswered
	// final failures are the client's, or came after it was sent an interim response.
	final
)

// Do sends the request to one of the site's origins and returns the head of
// its response, whatever the status. The caller must Close the Response, or
// take its Tunnel.
func (s *Site) Do(r *Request) (*Response, error) {
	if err := r.validate(); err != nil {
		return nil, err
	}
	replayable := r.replayable()
	i := s.pick(0, replayable)
	if i < 0 {
		first := s.servers[0]
		return nil, fail(reason.OriginDown, "every origin of site %q is down; %s: %s", s.name, first.url, first.health.whyDown())
	}

	response := &Response{newContext: r.Context}
	var tried originSet
	var faults map[*server]error
	for retries := s.retries; ; {
		got, err := s.servers[i].attempt(response, r, replayable)
		if err == nil {
			// The request was answerable, so those that failed it are to blame.
			for other, fault := range faults {
				if other != s.servers[i] {
					other.health.strike(fault)
				}
			}
			return response, nil
		}
		tried.add(i)
		next := -1
		if got == unsent {
			next = s.pickAfter(err, tried)
		} else if got != final && replayable && retries > 0 {
			retries--
			if faults == nil {
				faults = map[*server]error{}
			}
			faults[s.servers[i]] = err
			if next = s.pickUp(tried, false); next < 0 && got == dropped {
				next = i
			}
		}
		if next < 0 {
			response.unwatch()
			return nil, err
		}
		i = next
	}
}

// pickAfter chooses where an unsent request goes next. It waits for a slot only once.
func (s *Site) pickAfter(err error, tried originSet) int {
	if Reason(err) == reason.OriginBusy {
		for i, server := range s.servers {
			if len(server.slots) == server.maxFetches {
				tried.add(i)
			}
		}
	}
	return s.pick(tried, false)
}

// pick chooses an origin that has not been tried, or returns -1. Only a request
// that can be sent again is risked on one that struck out.
func (s *Site) pick(tried originSet, expendable bool) int {
	if expendable && s.retries > 0 {
		for i, server := range s.servers {
			if !server.health.up() && server.health.claimRetrial() {
				return i
			}
		}
	}
	if i := s.pickUp(tried, tried == 0); i >= 0 {
		return i
	}
	for i, server := range s.servers {
		if !tried.has(i) && server.health.claimLastResort() {
			return i
		}
	}
	return -1
}

// pickUp takes turns among the origins that are up, but passes over one that is
// full or far busier than the idlest, as a slow or hanging origin soon is.
func (s *Site) pickUp(tried originSet, takeTurn bool) int {
	var candidates [maxOrigins]uint8
	count, idlest, least := 0, -1, math.MaxInt
	for i, server := range s.servers {
		if tried.has(i) || !server.health.up() {
			continue
		}
		candidates[count] = uint8(i)
		count++
		if load := len(server.slots); load < least {
			idlest, least = i, load
		}
	}
	if count <= 1 {
		return idlest
	}
	turn := s.turn.Load()
	if takeTurn {
		turn = s.turn.Add(1) - 1
	}
	i := int(candidates[turn%uint64(count)])
	if load := len(s.servers[i].slots); load > 2*least+2 || load == s.servers[i].maxFetches {
		return idlest
	}
	return i
}

// attempt asks this origin. On success the response holds one of its slots.
func (s *server) attempt(response *Response, r *Request, replayable bool) (progress, error) {
	if err := s.takeSlot(); err != nil {
		return unsent, s.failed(err)
	}
	s.requests.Add(1)
	response.server = s
	began := clock()
	got, err := s.deliver(response, r, replayable, began)
	now := clock()
	s.waited.Add(int64(now - began))
	if err != nil {
		s.freeSlot()
		return got, s.failed(err)
	}
	s.health.answered(now)
	return got, nil
}

// deliver runs the exchange on an idle connection if one proves good, else on a new one.
func (s *server) deliver(response *Response, r *Request, replayable bool, now instant) (progress, error) {
	idleSince := now - surelyOpen
	if replayable {
		idleSince = now - idleTimeout
	}
	for !response.dropped {
		c := s.pool.take(idleSince)
		if c == nil {
			break
		}
		err := response.exchange(c, r, true)
		if err == nil {
			return final, nil
		}
		if errors.Is(err, errStale) {
			response.detach()
			continue
		}
		// The origin may have closed the connection just as the request left, which is no fault.
		if got := response.abandon(err); got != dropped || !replayable {
			return got, err
		}
	}
	c, err := s.connect(context.Background())
	if err != nil {
		return unsent, err
	}
	if err := response.exchange(c, r, false); err != nil {
		return response.abandon(err), err
	}
	return final, nil
}
