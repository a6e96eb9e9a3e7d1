package lane

import "time"

var (
	epoch   = time.Now()
	longAgo = time.Unix(1, 0)
)

// deadline is when a connection's deadline falls, counted from epoch, or zero
// if that is not known. Moving one costs a good part of a hit, so it is moved
// only once it is a sixteenth of its timeout behind.
type deadline time.Duration

func (d *deadline) renew(set func(time.Time) error, timeout time.Duration) {
	due := time.Since(epoch) + timeout
	if *d == 0 || time.Duration(*d) < due {
		*d = deadline(due + timeout/16)
		_ = set(epoch.Add(time.Duration(*d)))
	}
}
