package memlimit

import "math"

const (
	mib = 1 << 20

	allowance = 64 * mib
	// program is the part of the allowance kept for the executable's own pages.
	program = 20 * mib
	// garbage is how much a small heap may allocate between collections.
	garbage = 64 * mib
)

// settings are the runtime's memory limit and GC percentage.
type settings struct {
	limit   int64
	percent int
}

// usage is what the settings follow from. A limit that is not set is math.MaxInt64.
type usage struct {
	size    int64 // of the caches, as configured
	ceiling int64 // from the cgroup
	chosen  int64 // from GOMEMLIMIT
	live    int64
	offHeap int64
}

// budget returns what the runtime's memory and the caches' off-heap bytes may add up to.
func (u usage) budget() int64 {
	if u.chosen != math.MaxInt64 {
		return u.chosen
	}
	return min(u.size+u.size/2+allowance-program, u.ceiling)
}

func (u usage) pressed() bool { return u.live+u.offHeap >= u.budget()/100*85 }

// spare stops short of the pressure mark, so that a cache does not swing about it.
func (u usage) spare() int64 { return u.budget()/100*80 - u.live - u.offHeap }

func (u usage) settings() settings {
	s := settings{limit: u.chosen, percent: 100}
	if u.chosen == math.MaxInt64 {
		// What cannot be shed, such as connections, may outgrow the budget. Collecting
		// without pause would free none of it, so only the cgroup is a hard limit.
		least := u.live + max(u.live/6, 8*mib)
		s.limit = max(min(max(u.budget()-u.offHeap, least), u.ceiling-u.offHeap), 8*mib)
	}
	for s.percent < 1600 && u.live*int64(s.percent)/100 < garbage {
		s.percent *= 2
	}
	return s
}
