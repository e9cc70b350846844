package queue

import (
	"context"
	"crypto/rand"
	"time"

	"github.com/signmill/signmill/internal/clock"
)

// loginTime bounds how long a worker that dies while logging in keeps the others out.
const loginTime = 20 * time.Second

const fileClockLag = 50 * time.Millisecond

// GuardLogin lets one process at a time log in to a token, so that a wrong PIN is sent once and
// not by every worker. login gets the mark that a refused PIN left, if any, and returns the mark to
// keep. A mark from before the PIN's source changed is ignored.
func (q *Queue) GuardLogin(ctx context.Context, token string, changed time.Time, login func(mark string) string) error {
	// A refusal is dated by when its PIN was read, so that a correction during the login counts.
	// A file's time may lag by a tick of the kernel's clock, hence the margin.
	changed = changed.Truncate(time.Microsecond)
	began := time.Now().Add(-fileClockLag)
	if changed.After(began) {
		began = changed
	}
	lock := []string{shared("login:" + token)}
	holder := rand.Text()
	for {
		held, err := takeLease.Run(ctx, q.rdb, lock, holder, loginTime.Milliseconds()).Bool()
		if err != nil {
			return q.explain(err)
		}
		if held {
			break
		}
		clock.Sleep(ctx, 20*time.Millisecond)
	}
	ctx = context.WithoutCancel(ctx)
	defer dropLease.Run(ctx, q.rdb, lock, holder)

	marks, err := q.rdb.HGetAll(ctx, shared("refusals")).Result()
	if err != nil {
		return q.explain(err)
	}
	mark := marks["mark:"+token]
	if micros(marks["time:"+token]).Before(changed) {
		mark = ""
	}
	switch next := login(mark); next {
	case "":
		err = q.rdb.HDel(ctx, shared("refusals"), "mark:"+token, "time:"+token).Err()
	case mark: // unchanged, and so keeps its time
	default:
		err = q.rdb.HSet(ctx, shared("refusals"), "mark:"+token, next, "time:"+token, began.UnixMicro()).Err()
	}
	return q.explain(err)
}

// ForgetRefusals allows one more attempt at each PIN that a token has refused.
func (q *Queue) ForgetRefusals(ctx context.Context) error {
	return q.explain(q.rdb.Del(ctx, shared("refusals")).Err())
}
