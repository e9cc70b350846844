package tasks

import (
	"testing"
	"time"
)

// follow looks at a batch as Results does. It returns how many looks that took, and when the last was.
func follow(total int64, endedBy func(time.Duration) int64) (looks int, noticed time.Duration) {
	p := pace{began: time.Unix(0, 0)}
	for pause := minPause; endedBy(noticed) < total; looks++ {
		status := BatchStatus{Sealed: true, Total: total, Open: total - endedBy(noticed)}
		pause = p.shorten(longer(pause), status, p.began.Add(noticed))
		noticed += pause
	}
	return looks, noticed
}

func TestEndOfABatchIsNoticedSoonWithFewLooks(t *testing.T) {
	const segment = 50 * time.Millisecond // jobs end together, as their entries reach the log
	steady := func(at time.Duration) int64 { return int64(at/segment) * 50 }
	stalling := func(open int64) func(time.Duration) int64 {
		return func(at time.Duration) int64 {
			if at >= time.Minute {
				return 3000
			}
			return min(steady(at), 3000-open)
		}
	}
	for name, c := range map[string]struct {
		total     int64
		endedBy   func(time.Duration) int64
		end, late time.Duration
		looks     int
	}{
		"short":             {3000, steady, 3 * time.Second, 20 * time.Millisecond, 60},
		"long":              {60000, steady, time.Minute, 20 * time.Millisecond, 300},
		"two jobs are slow": {3000, stalling(2), time.Minute, 250 * time.Millisecond, 320},
		"one job is slow":   {3000, stalling(1), time.Minute, 250 * time.Millisecond, 360},
		"a slow tail": {30300, func(at time.Duration) int64 {
			return min(steady(at), 30000) + max(0, int64((at-30*time.Second)/(200*time.Millisecond)))
		}, 90 * time.Second, 100 * time.Millisecond, 420},
		"followed late": {100000, func(at time.Duration) int64 {
			return 99000 + int64(at/(100*time.Millisecond))
		}, 100 * time.Second, 50 * time.Millisecond, 460},
		"a single job": {1, func(at time.Duration) int64 { return int64(at / time.Second) }, time.Second, 20 * time.Millisecond, 100},
	} {
		looks, noticed := follow(c.total, c.endedBy)
		if noticed-c.end > c.late || looks > c.looks {
			t.Errorf("%s: the end was noticed after %v, with %d looks", name, noticed-c.end, looks)
		}
	}
}
