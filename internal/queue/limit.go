package queue

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/signmill/signmill/internal/clock"
)

const (
	// pauseLookup is how often a process asks Redis whether another has paused a limit. Asking for
	// every request would add a round trip to each job.
	pauseLookup = 250 * time.Millisecond

	// maxPause bounds a pause, so that one absurd Retry-After header cannot stop signing for good.
	maxPause = time.Hour
)

// Limit is the rate limit and the pause of one outside service, such as a timestamp authority or a
// key service. All processes that use the same name share both. While Redis is unreachable, each
// process applies them alone. A Limit is safe for concurrent use.
type Limit struct {
	queue   *Queue
	name    string
	spacing time.Duration // between requests; zero for no rate limit

	mu          sync.Mutex
	lookedUp    time.Time // when Redis was last asked for a pause
	pausedUntil time.Time
	reason      string
	nextTurn    time.Time // used only without Redis
}

// Limit returns the limit of the named service, which allows perSecond evenly spaced requests, or
// any number if that is zero. On a nil Queue it returns a limit for this process alone.
func (q *Queue) Limit(name string, perSecond float64) *Limit {
	// A tenant's name holds no colon, so the prefix keeps this apart from [Queue.Throttle].
	l := &Limit{queue: q, name: "service:" + name}
	if perSecond > 0 {
		l.spacing = time.Duration(float64(time.Second) / perSecond)
	}
	return l
}

// Busy is the error of a request that a [Limit] does not let through yet.
type Busy struct {
	Wait   time.Duration // how long until it would
	Reason string        // why the service is paused; empty if only its rate is used up
}

func (b *Busy) Error() string {
	wait := max(b.Wait.Round(time.Second), time.Second)
	if b.Reason == "" {
		return fmt.Sprintf("its configured rate is used up for the next %s", wait)
	}
	return fmt.Sprintf("%s, so it is paused for another %s", b.Reason, wait)
}

// Wait takes a turn and sleeps until it is due. If the service is paused, or the turn is more than
// patience away, it takes none and returns a [*Busy] at once. Without a rate it costs no round trip
// to Redis, apart from a few look-ups a second.
func (l *Limit) Wait(ctx context.Context, patience time.Duration) error {
	return l.WaitN(ctx, 1, patience)
}

// WaitN is [Limit.Wait] for n turns in a row. It sleeps until the first is due.
func (l *Limit) WaitN(ctx context.Context, n int, patience time.Duration) error {
	if l.spacing == 0 {
		return l.Paused(ctx)
	}
	if err := l.knownPause(); err != nil {
		return err
	}
	t := l.take(ctx, time.Duration(n)*l.spacing, patience)
	if !t.taken {
		return &Busy{Wait: t.wait, Reason: t.pause}
	}
	if t.wait == 0 {
		return nil
	}
	if !clock.Sleep(ctx, t.wait) {
		return ctx.Err()
	}
	return l.Paused(ctx) // a pause may have begun during the sleep
}

// Pause stops all processes from using the service for a while. It never shortens a pause. The
// reason reads as a clause, such as "it answered HTTP 429", and must hold no secret.
func (l *Limit) Pause(ctx context.Context, length time.Duration, reason string) {
	length = min(max(length, time.Millisecond), maxPause)
	reason = cmp.Or(reason, "it failed")
	l.notePause(length, reason)
	if l.queue != nil {
		// If Redis is unreachable, the others learn of the trouble from the service itself.
		l.queue.run(context.WithoutCancel(ctx), "pause.lua", 0, l.name, length.Milliseconds(), reason)
	}
}

// Paused returns a [*Busy] while the service is paused, and otherwise nil. It takes no turn.
func (l *Limit) Paused(ctx context.Context) error {
	if err := l.knownPause(); err != nil {
		return err
	}
	if l.queue == nil || !l.lookupIsDue() {
		return nil
	}
	t, err := l.queue.takeTurn(ctx, l.name, 0, 0, 0)
	if err == nil && t.pause != "" {
		l.notePause(t.wait, t.pause)
	}
	return l.knownPause()
}

func (l *Limit) take(ctx context.Context, cost, patience time.Duration) turn {
	if l.queue == nil {
		return l.takeLocally(cost, patience)
	}
	t, err := l.queue.takeTurn(ctx, l.name, cost, cost, patience)
	if err != nil {
		return l.takeLocally(cost, patience)
	}
	if t.pause != "" {
		l.notePause(t.wait, t.pause)
	}
	return t
}

func (l *Limit) takeLocally(cost, patience time.Duration) turn {
	l.mu.Lock()
	defer l.mu.Unlock()
	wait := max(0, time.Until(l.nextTurn))
	if wait > patience {
		return turn{wait: wait}
	}
	l.nextTurn = time.Now().Add(wait + cost)
	return turn{taken: true, wait: wait}
}

func (l *Limit) lookupIsDue() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if time.Since(l.lookedUp) < pauseLookup {
		return false
	}
	l.lookedUp = time.Now()
	return true
}

func (l *Limit) notePause(length time.Duration, reason string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if until := time.Now().Add(length); until.After(l.pausedUntil) {
		l.pausedUntil = until
		l.reason = reason
	}
}

func (l *Limit) knownPause() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if left := time.Until(l.pausedUntil); left > 0 {
		return &Busy{Wait: left, Reason: l.reason}
	}
	return nil
}

// Throttle counts one API request against a tenant's rate, with a one-second burst. If the rate is
// used up, it counts nothing and returns how long the caller must wait.
func (q *Queue) Throttle(ctx context.Context, tenant string, perSecond float64) (wait time.Duration, err error) {
	cost := time.Duration(float64(time.Second) / perSecond)
	t, err := q.takeTurn(ctx, tenant, cost, max(cost, time.Second), 0)
	return t.wait, err
}

// turn is the answer of turn.lua.
type turn struct {
	taken bool
	wait  time.Duration
	pause string // the reason, if the limit is paused
}

func (q *Queue) takeTurn(ctx context.Context, name string, cost, burst, patience time.Duration) (turn, error) {
	reply, err := q.run(ctx, "turn.lua", 0, name, cost.Microseconds(), burst.Microseconds(), patience.Microseconds()).Slice()
	if err != nil {
		return turn{}, err
	}
	return turn{taken: reply[0].(int64) == 1, wait: time.Duration(reply[1].(int64)) * time.Microsecond, pause: reply[2].(string)}, nil
}
