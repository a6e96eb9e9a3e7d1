package memcached

import (
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/internal/config"
)

var page = []byte("page")

func TestCrowdMakesOneFetch(t *testing.T) {
	cfg := settings(oneServer(t))
	const crowd = 10
	var asked, done sync.WaitGroup
	var fetches atomic.Int32
	asked.Add(crowd)
	for range crowd {
		n := newNode(t, cfg)
		done.Go(func() {
			release, won := n.Lease(ctx, page)
			asked.Done()
			if won {
				fetches.Add(1)
				asked.Wait()
				n.Put(response("page", []byte("body")))
				release()
			} else if !n.Await(ctx, page) || n.Get(ctx, page) == nil {
				t.Error("a waiter found no object")
			}
		})
	}
	done.Wait()
	if fetches.Load() != 1 {
		t.Errorf("%d fetches", fetches.Load())
	}
}

func TestReleaseWaitsForPutsOfOtherKeys(t *testing.T) {
	n := newNode(t, settings(oneServer(t)))
	leaseLane := n.queue.laneOf(n.pool.codec.key(leaseItem, page))
	variant := "variant"
	for i := 0; n.queue.laneOf(n.itemKey(variant)) == leaseLane; i++ {
		variant = fmt.Sprint("variant", i)
	}
	release, _ := n.Lease(ctx, page)
	resume := n.stall(variant)
	release()
	eventually(t, "the lease's own lane is idle", func() bool { return leaseLane.unfinished.Load() == 0 })
	_, early := n.Lease(ctx, page)
	resume()
	n.settle()
	if _, late := n.Lease(ctx, page); early || !late {
		t.Errorf("free before the write: %v; after it: %v", early, late)
	}
}

func TestDeadHolderDelaysOthersBriefly(t *testing.T) {
	cfg := settings(oneServer(t))
	successor := newNode(t, cfg)
	cfg.LeaseWait = config.Duration(50 * time.Millisecond)
	holder, waiter := newNode(t, cfg), newNode(t, cfg)

	lateRelease, _ := holder.Lease(ctx, page)
	eventually(t, "the lease has expired", func() bool {
		_, won := successor.Lease(ctx, page)
		return won
	})
	lateRelease()
	holder.settle()
	if _, won := waiter.Lease(ctx, page); won {
		t.Error("a late release ended the successor's lease")
	}
	if waiter.Await(ctx, page) {
		t.Error("Await saw the end of a lease that is held")
	}
}
