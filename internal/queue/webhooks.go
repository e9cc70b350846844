package queue

import (
	"context"
	"errors"
	"math"
	"strings"
	"time"

	"github.com/hibiken/asynq"

	"github.com/signmill/signmill/internal/clock"
)

const (
	webhookType     = "signmill:notice:v1"
	webhookQueue    = "signmill-notices"
	webhookAttempts = 34 // doubling from 2 s up to an hour, which makes about a day
)

// Notifier tells an endpoint that a job or batch has ended. After an error it is called again,
// with backoff, for about a day.
type Notifier func(ctx context.Context, id, endpoint string) error

// Postpone returns the error that has a Notifier called again after a delay, using up no attempt.
func Postpone(delay time.Duration) error { return later(delay) }

// ErrNotEnded postpones a webhook for a moment.
var ErrNotEnded = Postpone(time.Second / 2)

// NotBefore adds to a Notifier's failure how long the endpoint has asked to be left alone.
func NotBefore(failure error, wait time.Duration) error { return retryAfter{failure, wait} }

type retryAfter struct {
	error
	wait time.Duration
}

// Watch has the workers' Notifier called when a job or batch ends.
func (q *Queue) Watch(ctx context.Context, id, endpoint string) error {
	if strings.HasPrefix(id, BatchPrefix) { // batches are few, and have no one moment of ending
		return q.sendWebhook(ctx, id+" "+endpoint)
	}
	return q.run(ctx, "watch.lua", q.shardOf(id), id, id+" "+endpoint).Err()
}

func (q *Queue) sendWebhook(ctx context.Context, webhook string) error {
	_, err := q.asynq.EnqueueContext(ctx, asynq.NewTask(webhookType, []byte(webhook)),
		asynq.TaskID(webhook), asynq.Queue(webhookQueue), asynq.MaxRetry(math.MaxInt32), asynq.Timeout(time.Minute))
	if errors.Is(err, asynq.ErrTaskIDConflict) { // it is on its way, and will tell how things stand then
		return nil
	}
	return q.explain(err)
}

// sendWebhooks hands the webhooks of ended jobs to asynq, until ctx ends. It looks soon after this
// process has ended a job, and once a second for those that other processes ended.
func (q *Queue) sendWebhooks(ctx context.Context) {
	var looked time.Time
	for clock.Sleep(ctx, 100*time.Millisecond) {
		ended := q.endedJobs.Swap(false)
		if !ended && time.Since(looked) < time.Second {
			continue
		}
		looked = time.Now()
		for shard := range q.shards {
			key := prefix(shard) + "notices"
			for _, webhook := range q.rdb.SRandMemberN(ctx, key, 1000).Val() {
				// One that cannot be sent stays in the set for the next look.
				if err := q.sendWebhook(ctx, webhook); err == nil {
					q.rdb.SRem(ctx, key, webhook)
				}
				q.endedJobs.Store(true) // the set may hold more than were read
			}
		}
	}
}

func (q *Queue) webhookServer(opts ServeOptions) (*asynq.Server, asynq.HandlerFunc) {
	cfg := asynqConfig(opts)
	cfg.Queues = map[string]int{webhookQueue: 1}
	cfg.Concurrency = 32
	cfg.TaskCheckInterval = 100 * time.Millisecond
	cfg.ShutdownTimeout = 2 * time.Second
	cfg.IsFailure = func(err error) bool {
		_, postponed := errors.AsType[later](err)
		return err != nil && !postponed
	}
	cfg.RetryDelayFunc = func(failures int, err error, _ *asynq.Task) time.Duration {
		if delay, ok := errors.AsType[later](err); ok {
			return time.Duration(delay)
		}
		backoff := min(2*time.Second<<min(failures, 12), time.Hour)
		if asked, ok := errors.AsType[retryAfter](err); ok {
			return max(backoff, asked.wait+time.Second) // asynq rounds the time down to a second
		}
		return backoff
	}
	return asynq.NewServerFromRedisClient(q.rdb, cfg), func(ctx context.Context, task *asynq.Task) error {
		id, endpoint, _ := strings.Cut(string(task.Payload()), " ")
		err := opts.Notify(ctx, id, endpoint)
		failures, _ := asynq.GetRetryCount(ctx)
		if cfg.IsFailure(err) && failures+1 >= webhookAttempts {
			opts.Log.Error("gave up on a webhook", "job", id, "endpoint", endpoint, "error", err)
			return nil
		}
		return err
	}
}
