package tasks

import "time"

// pace follows a batch's progress, so that its end is noticed soon with few looks at Redis.
type pace struct {
	began time.Time
	open  int64     // at the last look
	moved time.Time // when that number last changed

	perJob time.Duration // how fast it fell then, or 0 if it rose
}

// shorten cuts the pause before the next look, if the batch may end within it.
func (p *pace) shorten(pause time.Duration, status BatchStatus, now time.Time) time.Duration {
	if status.Open != p.open {
		p.perJob = max(0, now.Sub(p.moved)/time.Duration(p.open-status.Open))
		p.open = status.Open
		p.moved = now
	}
	if !status.Sealed {
		return pause
	}
	if p.perJob > 0 {
		// Look again well before the batch would end at that pace, and less often if it stalls.
		left := p.perJob * time.Duration(status.Open)
		pause = min(pause, max(left/3, now.Sub(p.moved)/8))
	}
	if status.Open == 1 {
		// One job has no pace to go by. Notice its end within a fiftieth of the wait so far.
		pause = min(pause, now.Sub(p.began)/50)
	}
	return max(pause, minPause)
}
