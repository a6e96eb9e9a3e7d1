// Package leaktest checks that tests which run memberlist leave no goroutine behind.
package leaktest

import (
	"testing"
	"time"

	"go.uber.org/goleak"
)

// longestProbe exceeds memberlist's, of up to four intervals. Its Shutdown neither ends nor awaits one in progress.
const longestProbe = 10 * time.Second

// Main runs the tests, and fails them if a goroutine outlives the last probe.
func Main(m *testing.M) { goleak.VerifyTestMain(thenProbes{m}) }

type thenProbes struct{ tests *testing.M }

func (t thenProbes) Run() int {
	code := t.tests.Run()
	for limit := time.Now().Add(longestProbe); code == 0 && time.Now().Before(limit); {
		if goleak.Find() == nil {
			break
		}
	}
	return code
}
