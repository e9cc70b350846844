package tasks

import (
	"cmp"
	"context"
	"encoding/json"
	"os"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/backend"
	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/internal/store"
)

// Client submits and follows jobs. It is safe for concurrent use.
type Client backend.Conn

// conn returns the client's connections to Redis and the store.
func (c *Client) conn() *backend.Conn { return (*backend.Conn)(c) }

// Open returns a client for the Redis and S3 that a config file names; it needs no other key.
// An empty path stands for the environment's SIGNMILL_CONFIG.
func Open(ctx context.Context, configPath string) (*Client, error) {
	cfg, err := config.Load(cmp.Or(configPath, os.Getenv("SIGNMILL_CONFIG")))
	if err != nil {
		return nil, err
	}
	conn, err := backend.Open(ctx, cfg)
	return (*Client)(conn), err
}

// Close ends the client's connections. Its jobs go on.
func (c *Client) Close() error { return c.conn().Queue().Close() }

// Submit accepts a job and returns its id. From then on the job ends with one output and one
// entry in the audit log, or with a recorded failure.
//
// A job that has ended is queued again, since what was true of it may have changed. A worker that
// finds its output still there, and still what it asks for, signs and logs nothing, and sets
// [Result.Reused].
func (c *Client) Submit(ctx context.Context, job Job) (id string, err error) {
	ids, err := c.submit(ctx, "", []Job{job})
	if err != nil {
		return "", err
	}
	return ids[0], nil
}

func (c *Client) submit(ctx context.Context, batch string, jobs []Job) ([]string, error) {
	ids, submissions := make([]string, len(jobs)), make([]queue.Submission, len(jobs))
	var group errgroup.Group
	group.SetLimit(16)
	for i, job := range jobs {
		group.Go(func() error {
			if err := job.Validate(); err != nil {
				return err
			}
			if err := c.pin(ctx, &job); err != nil {
				return err
			}
			job.Version = job.oldestVersion()
			job.Batch = batch
			spec, err := json.Marshal(job)
			ids[i] = job.ID()
			lane := string(cmp.Or(job.Priority, Normal))
			if job.Each != "" {
				lane = queue.Listing
			}
			submissions[i] = queue.Submission{
				ID: ids[i], Tenant: job.Tenant, Lane: lane, Spec: spec, Again: true,
				Terms: termsOf(job), Subject: string(job.Operation) + " " + cmp.Or(job.Origin, job.Source),
			}
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	return ids, c.conn().Queue().Submit(ctx, batch, submissions)
}

// termsOf returns the keys that find a job in Redis, until they find its entry in the log.
func termsOf(job Job) (terms []string) {
	if job.Each == "" {
		terms = append(terms, audit.ByName(job.Source).String())
	}
	if job.Reference != "" {
		terms = append(terms, audit.ByReference(job.Reference).String())
	}
	return terms
}

// pin sets the source's version. A source that cannot be found is left to the worker, which
// records the failure.
func (c *Client) pin(ctx context.Context, job *Job) (err error) {
	if job.SourceVersion != "" || job.Each != "" || job.Operation == Archive {
		return nil
	}
	source, _ := store.ParseRef(job.Source)
	manifest, _ := formats.SignsFolders(job.Format)
	job.SourceVersion, err = store.Version(ctx, c.conn().Store(), source, manifest)
	if err != nil && fault.CodeOf(err).Class() != fault.Permanent {
		return err
	}
	return nil
}

// Get returns a job's current state and result.
func (c *Client) Get(ctx context.Context, id string) (Result, error) {
	record, err := c.conn().Queue().Get(ctx, id)
	if err != nil {
		return Result{}, err
	}
	return resultOf(record), nil
}

// Wait returns a job's result once it has ended. A job that failed is no error of Wait's. If ctx
// ends first, Wait returns the last state that it saw, with the context's error.
func (c *Client) Wait(ctx context.Context, id string) (last Result, err error) {
	for pause := minPause; ; pause = longer(pause) {
		result, err := c.Get(ctx, id)
		if err != nil && ctx.Err() != nil {
			return last, ctx.Err()
		}
		if err != nil {
			return last, err
		}
		last = result
		if last.State.Ended() {
			return last, nil
		}
		if !clock.Sleep(ctx, pause) {
			return last, ctx.Err()
		}
	}
}

const minPause = 10 * time.Millisecond

func longer(pause time.Duration) time.Duration { return min(pause+pause/8, 250*time.Millisecond) }

// Retry queues a job that has ended once more. As with [Client.Submit], one that had
// succeeded signs again only if its output is missing or out of date. One that had not takes the
// source as it is now, unless it has [Job.KeepVersion].
func (c *Client) Retry(ctx context.Context, id string) error {
	if _, err := c.conn().Queue().Get(ctx, id); err != nil {
		return err
	}
	return c.conn().Queue().Submit(ctx, "", []queue.Submission{{ID: id, Again: true}})
}

// Cancel ends a job that is waiting. One that is running goes on to its end.
func (c *Client) Cancel(ctx context.Context, id string) error {
	if _, err := c.conn().Queue().Get(ctx, id); err != nil {
		return err
	}
	return c.conn().Queue().Cancel(ctx, id)
}

// Query selects a page of jobs: a batch's if one is named, and otherwise a tenant's.
type Query struct {
	Tenant string
	Batch  string
	States []State // all, if empty; Queued and Running each stand for both
	After  string  // the cursor from the page before
	Limit  int     // 100 by default
	Newest bool    // start with the job that changed last

	Tenants      []string  // several, in place of Tenant
	Since, Until time.Time // only jobs that changed from the one and before the other
	NotDismissed bool      // leave out a tenant's failures that are dismissed
}

func (query Query) views() (views []queue.View) {
	switch {
	case query.Batch != "":
		return []queue.View{queue.OfBatch(query.Batch)}
	case len(query.Tenants) == 0:
		return []queue.View{queue.OfTenant(query.Tenant)}
	}
	for _, tenant := range query.Tenants {
		views = append(views, queue.OfTenant(tenant))
	}
	return views
}

// List returns a page of jobs and the cursor to go on from. Past the last page, the cursor
// stays the same.
func (c *Client) List(ctx context.Context, query Query) (results []Result, next string, err error) {
	q := queue.Query{
		Views: query.views(), After: query.After, Limit: cmp.Or(max(query.Limit, 0), 100), Newest: query.Newest,
		Since: query.Since, Until: query.Until,
	}
	for _, state := range []State{Queued, Succeeded, Failed, Cancelled} {
		if len(query.States) == 0 || slices.Contains(query.States, state) || state == Queued && slices.Contains(query.States, Running) {
			q.States = append(q.States, string(state))
		}
	}
	if query.Batch == "" && !query.NotDismissed && slices.Contains(q.States, queue.Failed) {
		q.States = append(q.States, queue.Dismissed)
	}
	records, next, err := c.conn().Queue().Page(ctx, q)
	for _, record := range records {
		results = append(results, resultOf(record))
	}
	return results, next, err
}
