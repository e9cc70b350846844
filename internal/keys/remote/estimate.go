package remote

import (
	"math/rand/v2"
	"time"
)

const (
	firstRate = 5.0 // calls a second
	minRate   = 0.2

	// The pause after throttling triples until a call succeeds. The shortest is long enough for
	// the other workers to notice it.
	firstPause = 300 * time.Millisecond
	maxPause   = 15 * time.Second

	// probeGap spaces the calls after a pause, until one has shown that the service accepts them.
	probeGap = 400 * time.Millisecond

	// catchUp lets calls make up for a timer that fired late, which matters at high rates.
	catchUp = 20 * time.Millisecond
)

// estimate follows a service's quota as TCP's congestion window follows a network. Its rate starts
// low and grows fast. Throttling cuts it, and it then grows slowly enough that about one call in
// seventy is refused. If none is for much longer than that, it grows fast again.
type estimate struct {
	rate     float64   // calls a second
	next     time.Time // when the next call is due
	limited  bool      // the last call had to wait for rate, so a higher one would be used
	cautious bool      // rate grows slowly
	accepted float64   // calls since the last stall

	// A stall lasts from throttling until a later call succeeds.
	stalledAt time.Time // zero outside a stall
	pausedAt  time.Time // a call that was sent before this says nothing of the quota since
	pauseEnds time.Time
	pause     time.Duration // the stall's latest
}

func newEstimate(configured float64) estimate { return estimate{rate: max(configured, firstRate)} }

// reserve returns how long the next call must wait.
func (e *estimate) reserve() time.Duration {
	if earliest := time.Now().Add(-catchUp); e.next.Before(earliest) {
		e.next = earliest
	}
	wait := time.Until(e.next)
	e.limited = wait > -catchUp/2
	gap := time.Duration(float64(time.Second) / e.rate)
	if !e.stalledAt.IsZero() {
		gap = max(gap, probeGap)
	}
	e.next = e.next.Add(gap)
	return wait
}

func (e *estimate) succeeded(sent time.Time) {
	if !e.stalledAt.IsZero() && sent.After(e.pausedAt) {
		e.endStall()
	}
	e.accepted++
	if e.accepted > max(200, 10*e.rate) && e.stalledAt.IsZero() {
		e.cautious = false
	}
	switch {
	case !e.limited:
	case e.cautious:
		e.rate += min(e.rate/200, 0.1) // half a percent a call, and at most a tenth a second
	default:
		e.rate++ // doubles it in 0.7 seconds
	}
}

// endStall allows for a quota that is counted over a long window. Such a service accepts any rate
// until the window's share is spent, so only the average over use and stall shows its quota.
func (e *estimate) endStall() {
	if stall := e.pauseEnds.Sub(e.stalledAt); stall > 2*time.Second {
		average := e.accepted / (e.accepted/e.rate + stall.Seconds())
		e.rate = max(average, e.rate/4, minRate)
	}
	e.stalledAt = time.Time{}
	e.pause = 0
	e.accepted = 0
}

// throttled returns how long all workers should pause.
func (e *estimate) throttled(sent time.Time, retryAfter time.Duration) time.Duration {
	pause := retryAfter
	if sent.After(e.pausedAt) {
		pause = max(pause, min(max(3*e.pause, firstPause), maxPause))
	}
	if pause > 0 {
		e.paused(pause)
	}
	return pause
}

// paused notes a pause, whichever worker began it. The quota is shared, so all slow down together
// and need not each be refused in turn.
func (e *estimate) paused(left time.Duration) {
	now := time.Now()
	if now.Add(left).Before(e.pauseEnds.Add(firstPause / 2)) { // it is known
		return
	}
	if e.stalledAt.IsZero() {
		factor := 0.4 // fast growth overshoots the quota by far
		if e.cautious {
			factor = 0.7
		}
		e.rate = max(e.rate*factor, minRate)
		e.cautious = true
		e.stalledAt = now
	}
	e.pausedAt = now
	e.pauseEnds = now.Add(left)
	e.pause = left
	e.next = e.pauseEnds.Add(rand.N(probeGap)) // so that the workers do not all probe at once
}
