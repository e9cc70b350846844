package queue

import (
	"context"
	"crypto/rand"
	"strconv"
	"strings"
	"time"
)

// Claim is one attempt at a job.
type Claim struct {
	ID       string
	Spec     []byte
	Created  time.Time
	Queued   time.Time // when it was last submitted or retried
	Cancel   bool      // someone has asked to cancel it
	Retried  bool      // it has been retried after a failure, and not submitted afresh since
	Repeat   bool      // an earlier attempt may have had an effect
	Logged   bool      // an outcome of it is known to be in the log, or on its way
	Starts   int       // attempts so far, this one included
	Failures int       // earlier attempts that failed and count
	Crashes  int       // earlier attempts whose worker vanished

	// Earlier is the result of the job's last success, if it has been submitted again since, and
	// EarlierIndex the index of that success in the log.
	Earlier      []byte
	EarlierIndex *int64

	// Epoch changes when [Queue.NewEpoch] is called, and when Redis loses its data.
	Epoch Epoch

	q     *Queue
	round string
	try   string // names this attempt in the record
	alone bool
}

// Epoch is a random value that a shard hands out with each claim. A worker that sees it change
// reads the revoked keys from the store again.
type Epoch struct {
	Shard int
	Mark  string
}

// NewEpoch makes every job that is claimed from now on carry a new epoch.
func (q *Queue) NewEpoch(ctx context.Context) error {
	for shard := range q.shards {
		if err := q.rdb.Set(ctx, prefix(shard)+"epoch", rand.Text(), 0).Err(); err != nil {
			return q.explain(err)
		}
	}
	return nil
}

// claim returns nil if the task's job needs no work.
func (q *Queue) claim(ctx context.Context, task string) (*Claim, error) {
	id, rest, _ := strings.Cut(task, " ")
	round, _, _ := strings.Cut(rest, " ")
	shard := q.shardOf(id)
	fields, err := q.run(ctx, "claim.lua", shard, id, round, rand.Text()).StringSlice()
	if len(fields) == 0 {
		return nil, err
	}
	c := &Claim{ID: id, Epoch: Epoch{Shard: shard}, q: q, round: round}
	for i := 0; i < len(fields); i += 2 {
		name, value := fields[i], fields[i+1]
		switch name {
		case "spec":
			c.Spec = []byte(value)
		case "created":
			c.Created = micros(value)
		case "updated":
			c.Queued = micros(value)
		case "earlier":
			c.Earlier = []byte(value)
		case "earlier_index":
			if index, err := strconv.ParseInt(value, 10, 64); err == nil {
				c.EarlierIndex = &index
			}
		case "cancel":
			c.Cancel = true
		case "retried":
			c.Retried = true
		case "failures":
			c.Failures, _ = strconv.Atoi(value)
		case "crashes":
			c.Crashes, _ = strconv.Atoi(value)
		case "epoch":
			c.Epoch.Mark = value
		case "try":
			c.try = value
		case "starts":
			c.Starts, _ = strconv.Atoi(value)
		case "forgot", "dirty":
			c.Repeat = c.Repeat || value != ""
		default:
			if strings.HasPrefix(name, "log:") {
				c.Repeat = true
				c.Logged = true
			}
		}
	}
	return c, nil
}

// Alone notes that the job is about to run with no other beside it, and returns how often its
// worker has died in such a run.
func (c *Claim) Alone(ctx context.Context) (deaths int64, err error) {
	n, err := c.q.rdb.HIncrBy(ctx, prefix(c.Epoch.Shard)+"job:"+c.ID, "alone", 1).Result()
	c.alone = err == nil
	return n - 1, c.q.explain(err)
}

// Pause says why and for how long a job is requeued.
type Pause struct {
	Note    []byte
	Failure bool // the attempt counts against the job
	Dirty   bool // the attempt may have written an output
	Delay   time.Duration
}

// Release requeues the job. The handler must return what Release returns.
func (c *Claim) Release(ctx context.Context, p Pause) error {
	if err := c.q.run(ctx, "release.lua", c.Epoch.Shard, c.ID, c.round, p.Note, p.Failure, p.Dirty, c.alone).Err(); err != nil {
		return err
	}
	return later(p.Delay)
}

// later is the error that tells asynq to deliver a task again after a delay.
type later time.Duration

func (l later) Error() string { return "requeued for " + time.Duration(l).String() }

// Finish reports the job's end. The outcome tells apart the ends that each deserve an entry in
// the log. The job shows its state only once the entry is settled.
func (c *Claim) Finish(ctx context.Context, state, outcome string, result, entry []byte) error {
	defer c.q.endedJobs.Store(true)
	return c.q.run(ctx, "finish.lua", c.Epoch.Shard, c.ID, c.round, state, outcome, result, entry).Err()
}

// FinishIfCurrent is Finish, except that it does nothing and returns false if the entry would be
// new to Redis and the record is not this attempt's. Redis may then have lost its data since the
// claim, so the caller should look for the entry in the log before it calls Finish.
func (c *Claim) FinishIfCurrent(ctx context.Context, state, outcome string, result, entry []byte) (bool, error) {
	defer c.q.endedJobs.Store(true)
	mark, err := c.q.run(ctx, "finish.lua", c.Epoch.Shard, c.ID, c.round, state, outcome, result, entry, c.try).Result()
	return mark != "stale", err
}

// Confirm ends the job with a success whose entry is in the log already, at index.
func (c *Claim) Confirm(ctx context.Context, outcome string, result []byte, index int64) error {
	defer c.q.endedJobs.Store(true)
	return c.q.run(ctx, "confirm.lua", c.Epoch.Shard, c.ID, c.round, outcome, result, index).Err()
}

// Append sends an entry of the job to the log, once for each outcome, and leaves the job open.
func (c *Claim) Append(ctx context.Context, outcome string, entry []byte) error {
	return c.q.run(ctx, "append.lua", c.Epoch.Shard, c.ID, outcome, entry).Err()
}

// Announce sends an entry that belongs to no job to the log, once for each id and outcome within
// the retention. It reports whether the entry has arrived there.
func (q *Queue) Announce(ctx context.Context, id, outcome string, entry []byte) (logged bool, err error) {
	mark, err := q.run(ctx, "finish.lua", q.shardOf(id), id, "", Succeeded, outcome, "", entry).Text()
	return err == nil && !strings.Contains(mark, "-"), err
}

// HasLogged reports whether Redis now knows this outcome to be in the log, or on its way.
func (c *Claim) HasLogged(ctx context.Context, outcome string) (bool, error) {
	logged, err := c.q.rdb.HExists(ctx, prefix(c.Epoch.Shard)+"job:"+c.ID, "log:"+outcome).Result()
	return logged, c.q.explain(err)
}
