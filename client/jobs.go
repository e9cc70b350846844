package client

import (
	"context"
	"iter"
	"net/url"
	"time"

	"github.com/signmill/signmill/fault"
)

const (
	// longPoll is how long one request waits for an end. Proxies cut longer ones.
	longPoll = "25s"

	// firstPoll is short, so that Wait soon knows that a job is open, in case the server then loses it.
	firstPoll = "1s"
)

func jobPath(id string) string   { return "/v1/jobs/" + url.PathEscape(id) }
func batchPath(id string) string { return "/v1/batches/" + url.PathEscape(id) }

// Submit accepts a job and returns its id. The same job on the same version of its source has the
// same id, and signs again only if its output is missing or out of date.
func (c *Client) Submit(ctx context.Context, job Job) (id string, err error) {
	return c.submit(ctx, "/v1/jobs", job)
}

// Get returns a job's state and result.
func (c *Client) Get(ctx context.Context, id string) (Result, error) {
	return call[Result](ctx, c, get(jobPath(id), nil))
}

// Wait returns a job's result once it has ended. A job that failed is no error of Wait's.
//
// A result with [Result.FromLog] for a job that was submitted a moment ago means that the server has
// lost the job, and may be that of an earlier run. Submit it again.
func (c *Client) Wait(ctx context.Context, id string) (Result, error) {
	return c.wait(ctx, id, false)
}

// wait is Wait, given whether the job is known to have been open a moment ago.
func (c *Client) wait(ctx context.Context, id string, wasOpen bool) (Result, error) {
	for ; ; wasOpen = true {
		poll := firstPoll
		if wasOpen {
			poll = longPoll
		}
		result, err := call[Result](ctx, c, get(jobPath(id), url.Values{"wait": {poll}}))
		if wasOpen && result.FromLog { // the log may only have an earlier end of it
			return Result{ID: id}, &Error{Code: fault.NotFound, Message: "the server has lost job " + id, Hint: "submit it again, which is safe"}
		}
		if err != nil || result.Ended() {
			return result, err
		}
	}
}

// Retry queues a job that has ended once more. After a failure it takes its source as it is now.
func (c *Client) Retry(ctx context.Context, id string) (Result, error) {
	return call[Result](ctx, c, post(jobPath(id)+"/retry", nil))
}

// Cancel ends a job that is waiting. One that is running goes on to its end.
func (c *Client) Cancel(ctx context.Context, id string) (Result, error) {
	return call[Result](ctx, c, post(jobPath(id)+"/cancel", nil))
}

// Query selects the jobs that meet all of its conditions.
type Query struct {
	Reference    string
	Name         string // the source's whole file name, in any case
	Batch        string
	State        string    // or several, joined by commas
	Since, Until time.Time // when the job last changed
	Tenant       string    // for an operator's token; "*" for all
}

// Find yields jobs, the last changed first. Given more than a state or tenant, it also finds those
// that only the audit log remembers. An error is the last thing that it yields.
func (c *Client) Find(ctx context.Context, q Query) iter.Seq2[Result, error] {
	query := url.Values{"reference": {q.Reference}, "name": {q.Name}, "batch": {q.Batch}, "state": {q.State}, "tenant": {q.Tenant}}
	for name, t := range map[string]time.Time{"since": q.Since, "until": q.Until} {
		if !t.IsZero() {
			query.Set(name, t.Format(time.RFC3339Nano))
		}
	}
	return pages[Result](ctx, c, "/v1/jobs", query)
}

func pages[T any](ctx context.Context, c *Client, path string, query url.Values) iter.Seq2[T, error] {
	type page struct {
		Jobs, Batches []T // a listing has one or the other
		Next          string
	}
	return func(yield func(T, error) bool) {
		for cursor, more := "", true; more; more = cursor != "" {
			query.Set("cursor", cursor)
			p, err := call[page](ctx, c, get(path, query))
			if err != nil {
				yield(*new(T), err)
				return
			}
			for _, item := range append(p.Jobs, p.Batches...) {
				if !yield(item, nil) {
					return
				}
			}
			cursor = p.Next
		}
	}
}

// SubmitBatch accepts a prefix or a list, and returns the batch's id.
func (c *Client) SubmitBatch(ctx context.Context, batch Batch) (id string, err error) {
	return c.submit(ctx, "/v1/batches", batch)
}

// GetBatch returns a batch's counts.
func (c *Client) GetBatch(ctx context.Context, id string) (BatchStatus, error) {
	return call[BatchStatus](ctx, c, get(batchPath(id), nil))
}

// WaitBatch returns a batch's counts once it is done. [Client.Find] gives its results.
func (c *Client) WaitBatch(ctx context.Context, id string) (BatchStatus, error) {
	for {
		status, err := call[BatchStatus](ctx, c, get(batchPath(id), url.Values{"wait": {longPoll}}))
		if err != nil || status.Done {
			return status, err
		}
	}
}

// RetryBatch queues a batch's failed and cancelled jobs again.
func (c *Client) RetryBatch(ctx context.Context, id string) (BatchStatus, error) {
	return call[BatchStatus](ctx, c, post(batchPath(id)+"/retry", nil))
}

// CancelBatch cancels a batch's waiting jobs.
func (c *Client) CancelBatch(ctx context.Context, id string) (BatchStatus, error) {
	return call[BatchStatus](ctx, c, post(batchPath(id)+"/cancel", nil))
}

// Batches yields batches, the newest first. tenant is as in a [Query].
func (c *Client) Batches(ctx context.Context, tenant string) iter.Seq2[BatchStatus, error] {
	return pages[BatchStatus](ctx, c, "/v1/batches", url.Values{"tenant": {tenant}})
}

// Pause keeps a tenant's jobs from starting, or with "" everyone's. It needs the scope operate.
func (c *Client) Pause(ctx context.Context, tenant string) error {
	_, err := call[struct{}](ctx, c, post("/v1/pause", url.Values{"tenant": {tenant}}))
	return err
}

// Resume ends the pause that [Client.Pause] made with the same argument.
func (c *Client) Resume(ctx context.Context, tenant string) error {
	_, err := call[struct{}](ctx, c, post("/v1/resume", url.Values{"tenant": {tenant}}))
	return err
}

// Pauses returns those that hold jobs which the token can see.
func (c *Client) Pauses(ctx context.Context) ([]Paused, error) {
	answer, err := call[struct{ Paused []Paused }](ctx, c, get("/v1/pauses", nil))
	return answer.Paused, err
}
