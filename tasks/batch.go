package tasks

import (
	"context"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/internal/queue"
)

// Batch is a group of jobs that are followed, retried and cancelled together.
type Batch struct {
	ID     string
	client *Client
}

// BatchStatus counts a batch's jobs by state.
type BatchStatus struct {
	ID        string    `json:"id"`
	Tenant    string    `json:"tenant,omitempty"`
	Label     string    `json:"label,omitempty"`
	Created   time.Time `json:"created"`
	Sealed    bool      `json:"sealed"` // no more jobs will be added
	Done      bool      `json:"done"`   // it is sealed, and every job has ended
	Total     int64     `json:"total"`
	Open      int64     `json:"open"`
	Succeeded int64     `json:"succeeded"`
	Failed    int64     `json:"failed"`
	Cancelled int64     `json:"cancelled"`
}

// chunk is how many jobs go to Redis, or come from it, in one call.
const chunk = 250

// NewBatch starts a batch with a label for people. Call [Batch.Add], then [Batch.Seal].
// The API shows its tenant every job in it, so a batch for several tenants must have none.
func (c *Client) NewBatch(ctx context.Context, tenant, label string) (*Batch, error) {
	id, err := c.conn().Queue().NewBatch(ctx, tenant, label)
	if err != nil {
		return nil, err
	}
	return c.Batch(id), nil
}

// SubmitPrefix starts a batch with a job like this one for each object under its source. It
// returns at once, and a worker lists the prefix. A job that takes the
// prefix as a whole is the batch's one job.
func (c *Client) SubmitPrefix(ctx context.Context, label string, job Job) (*Batch, error) {
	job.Source = strings.TrimSuffix(job.Source, "/") + "/"
	if err := job.ValidatePrefix(); err != nil {
		return nil, err
	}
	batch, err := c.NewBatch(ctx, job.Tenant, label)
	if err != nil {
		return nil, err
	}
	if job.TakesPrefix() {
		_, err = batch.Add(ctx, job)
		sealErr := batch.Seal(ctx) // even after an error, so that the batch ends
		if err != nil {
			return batch, err
		}
		return batch, sealErr
	}
	job.Each = batch.ID
	_, err = c.Submit(ctx, job)
	return batch, err
}

// Batch returns the batch with this id, without looking for it.
func (c *Client) Batch(id string) *Batch { return &Batch{id, c} }

// Add submits jobs as [Client.Submit] does, and returns their ids. Give the jobs of a large
// batch priority [Bulk]. After an error some may have been accepted; adding them again is safe.
func (b *Batch) Add(ctx context.Context, jobs ...Job) (ids []string, err error) {
	for part := range slices.Chunk(jobs, chunk) {
		added, err := b.client.submit(ctx, b.ID, part)
		if err != nil {
			return nil, err
		}
		ids = append(ids, added...)
	}
	return ids, nil
}

// Seal says that all jobs have been added.
func (b *Batch) Seal(ctx context.Context) error { return b.client.conn().Queue().Seal(ctx, b.ID) }

// Status returns the batch's current counts.
func (b *Batch) Status(ctx context.Context) (BatchStatus, error) {
	s, err := b.client.conn().Queue().Batch(ctx, b.ID)
	return BatchStatus{
		ID: s.ID, Tenant: s.Tenant, Label: s.Label, Created: s.Created, Sealed: s.Sealed, Done: s.Sealed && s.Open == 0,
		Total: s.Open + s.Succeeded + s.Failed + s.Cancelled, Open: s.Open, Succeeded: s.Succeeded, Failed: s.Failed, Cancelled: s.Cancelled,
	}, err
}

// Results yields each job's result as it ends, until the batch is done. After a
// queue_unavailable error the loop may continue: it waits for Redis, and misses no result. Any
// other error ends it.
func (b *Batch) Results(ctx context.Context) iter.Seq2[Result, error] {
	return func(yield func(Result, error) bool) {
		query := Query{Batch: b.ID, States: []State{Succeeded, Failed, Cancelled}, Limit: chunk}
		progress := pace{began: time.Now()}
		for pause := minPause; ; {
			status, err := b.Status(ctx) // first, so that the page holds all that it counts
			var page []Result
			next := query.After
			if err == nil {
				page, next, err = b.client.List(ctx, query)
			}
			if err != nil {
				if !yield(Result{}, err) || fault.CodeOf(err) != fault.QueueUnavailable {
					return
				}
				next = query.After
				pause = time.Second
			}
			for _, result := range page {
				if !yield(b.ended(ctx, result)) {
					return
				}
			}
			moved := next != query.After && query.After != "" || len(page) > 0
			if err == nil && status.Done && !moved {
				return
			}
			query.After = next
			if len(page) == chunk || err == nil && status.Done {
				continue
			}
			pause = longer(pause)
			if err == nil {
				pause = progress.shorten(pause, status, time.Now())
			}
			if !clock.Sleep(ctx, pause) {
				yield(Result{}, ctx.Err())
				return
			}
		}
	}
}

// ended waits for a job that has ended in this batch, and that a later submission has queued again.
func (b *Batch) ended(ctx context.Context, result Result) (Result, error) {
	for !result.State.Ended() {
		latest, err := b.client.Wait(ctx, result.ID)
		if fault.CodeOf(err) != fault.QueueUnavailable || !clock.Sleep(ctx, time.Second) {
			return latest, err
		}
	}
	return result, nil
}

// Retry queues the batch's failed and cancelled jobs again, and returns how many.
func (b *Batch) Retry(ctx context.Context) (int, error) {
	return b.each(ctx, []State{Failed, Cancelled}, func(ids []string) error {
		again := make([]queue.Submission, len(ids))
		for i, id := range ids {
			again[i].ID = id
		}
		return b.client.conn().Queue().Submit(ctx, b.ID, again)
	})
}

// Cancel seals the batch, cancels its open jobs, and returns how many there were.
func (b *Batch) Cancel(ctx context.Context) (int, error) {
	if err := b.Seal(ctx); err != nil {
		return 0, err
	}
	return b.each(ctx, []State{Queued}, func(ids []string) error { return b.client.conn().Queue().Cancel(ctx, ids...) })
}

// each calls act for the batch's jobs in these states, a page at a time. It goes from the newest
// to the oldest, so a job whose state act has changed is not seen again.
func (b *Batch) each(ctx context.Context, states []State, act func(ids []string) error) (n int, err error) {
	if _, err := b.Status(ctx); err != nil {
		return 0, err
	}
	for query := (Query{Batch: b.ID, States: states, Limit: chunk, Newest: true}); ; {
		page, next, err := b.client.List(ctx, query)
		if err != nil || len(page) == 0 {
			return n, err
		}
		ids := make([]string, len(page))
		for i, result := range page {
			ids[i] = result.ID
		}
		if err := act(ids); err != nil {
			return n, err
		}
		n += len(ids)
		query.After = next
	}
}
