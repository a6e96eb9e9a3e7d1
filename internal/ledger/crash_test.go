package ledger

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"syscall"
	"testing"

	"github.com/terrace-cache/terrace/internal/vfs/faultfs"
)

// crashRun is one machine's life through many crashes. It notes which objects a disk tier
// could hold under each ledger ID, and which of them a confirmed purge has named.
type crashRun struct {
	t      *testing.T
	random *rand.Rand
	fs     *faultfs.FS
	key    byte

	stamps map[[16]byte]uint64 // the highest that was handed out
	purged map[[16]byte][]victim
	tags   int
	warm   int
}

type victim struct {
	tag   string
	stamp uint64
}

func TestNoCrashRevivesAPurge(t *testing.T) {
	warm, runs := 0, scale(20, 1500)
	for seed := range uint64(runs) {
		t.Run(fmt.Sprint("seed-", seed), func(t *testing.T) {
			r := &crashRun{
				t: t, random: rand.New(rand.NewPCG(seed, 0)), fs: faultfs.New(seed),
				stamps: map[[16]byte]uint64{}, purged: map[[16]byte][]victim{},
			}
			r.run()
			warm += r.warm
		})
	}
	if t.Log(warm, "confirmed purges were found again after a crash"); warm < runs {
		t.Error("too few restarts kept the ledger to show anything")
	}
}

func (r *crashRun) run() {
	size := []int{3, 1000, 1000}[r.random.IntN(3)]
	var lastID [16]byte
	mustKeepID := false
	for range 10 {
		faultyStart := r.random.IntN(5) == 0
		if faultyStart {
			r.arrangeFaults(true)
		}
		ring := ringOf(r.t, r.keys()...)
		l := open(r.t, Options{FS: r.fs, Size: size, Ring: ring, Rand: r.random.Uint64})
		if mustKeepID && !faultyStart && l.ID() != lastID {
			r.t.Fatal("a crash alone changed the ID")
		}
		r.verify(l)

		faulty := r.arrangeFaults(r.random.IntN(3) == 0) || faultyStart
		for range r.random.IntN(25) {
			if r.random.IntN(20) == 0 {
				r.key++
				if err := ring.SetKeys(keysOf(r.keys()...)); err != nil {
					r.t.Fatal(err)
				}
			}
			r.work(l)
		}
		lastID, mustKeepID = l.ID(), !faulty
		switch r.random.IntN(4) {
		case 0:
			l.Close()
			fallthrough
		case 1:
			if r.fs.Kill(); !r.fs.PowerIsOff() {
				break
			}
			fallthrough
		default:
			r.fs.Restart()
		}
		r.fs.SetHook(nil)
		r.fs.CutPowerAt(0)
		for r.random.IntN(5) == 0 {
			r.fs.FlipByte(l.path(fileName))
			mustKeepID = false
		}
	}
}

// keys begins with none, and keeps every old one.
func (r *crashRun) keys() (fills []byte) {
	for key := r.key; key > 0; key-- {
		fills = append(fills, key)
	}
	return fills
}

func (r *crashRun) arrangeFaults(withErrors bool) bool {
	if r.random.IntN(2) == 0 && !r.fs.PowerIsOff() {
		r.fs.CutPowerAt(1 + r.random.IntN(40))
	}
	if withErrors {
		odds := []int{1, 3, 10}[r.random.IntN(3)]
		r.fs.SetHook(func(op faultfs.Op, _ string) error {
			switch {
			case op < faultfs.Write && r.random.IntN(10) > 0, r.random.IntN(odds) > 0:
				return nil
			case op == faultfs.Write:
				return syscall.ENOSPC
			}
			return syscall.EIO
		})
	}
	return withErrors
}

func (r *crashRun) work(l *Ledger) {
	r.tags++
	v := victim{fmt.Sprint(r.tags, strings.Repeat("x", r.random.IntN(1200))), l.Position()}
	switch r.random.IntN(8) {
	case 0:
		add(r.t, l, invalidator, hard(url("/"+v.tag)))
	case 1:
		l.Skip(Floor{Vector: Vector{{InvalidationWriter(r.random.Uint64()), 5}}}) // forces a rewrite
	default:
		if err := tryApply(r.t, l, hard(tag(v.tag))); err == nil {
			r.purged[l.ID()] = append(r.purged[l.ID()], v)
			// An ID that was given up must not come back without this purge.
			for id := range r.stamps {
				if id != l.ID() {
					r.purged[id] = append(r.purged[id], victim{v.tag, r.stamps[id]})
				}
			}
		}
	}
	r.stamps[l.ID()] = l.Position()
}

func (r *crashRun) verify(l *Ledger) {
	if used := r.stamps[l.ID()]; l.Position() < used {
		r.t.Fatalf("it resumes at %d, but %d has been used", l.Position(), used)
	}
	for _, v := range r.purged[l.ID()] {
		if r.warm++; !l.Check(stamped(page("/", v.tag), v.stamp)).Gone {
			r.t.Fatalf("the purge after position %d is lifted", v.stamp)
		}
	}
	r.stamps[l.ID()] = l.Position()
}
