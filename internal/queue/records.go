package queue

import (
	"context"
	"strconv"
	"strings"
	"time"

	"github.com/signmill/signmill/fault"
)

// The states of a job. While its entry is on the way to the log, a job shows as running.
const (
	Queued    = "queued"
	Running   = "running"
	Succeeded = "succeeded"
	Failed    = "failed"
	Cancelled = "cancelled"

	// Dismissed is no state of a record. It selects the failures that need no more attention.
	Dismissed = "dismissed"
)

// Record is what is known of a job.
type Record struct {
	ID, State, Tenant string
	Spec              []byte // as submitted
	Result            []byte // as reported, once the job has ended
	Note              []byte // why the job was last requeued
	Index             *int64 // of its entry in the log
	Created, Updated  time.Time
	Dismissed         bool
	Starts            int      // attempts since it was last submitted or retried
	Batches           []string // that list it, the latest first
}

// Get returns a job's record, or [fault.NotFound].
func (q *Queue) Get(ctx context.Context, id string) (Record, error) {
	fields, err := q.run(ctx, "get.lua", q.shardOf(id), id).Slice()
	if err != nil {
		return Record{}, err
	}
	r := parseRecord(id, fields)
	if r.State == "" {
		return r, q.notFound("job", id)
	}
	return r, nil
}

func (q *Queue) notFound(what, id string) error {
	return fault.New(fault.NotFound, "there is no %s %s", what, id).
		WithHint("Redis keeps an ended %s for %s, and may have lost it; submitting the same work again is safe", what, q.retention)
}

// parseRecord reads the fields that record in common.lua returns.
func parseRecord(id string, fields []any) Record {
	text := func(i int) string {
		s, _ := fields[i].(string) // a missing field is nil
		return s
	}
	r := Record{ID: id, State: text(0), Tenant: text(1), Spec: []byte(text(2)), Created: micros(text(6)), Updated: micros(text(7))}
	r.Dismissed = text(8) != "" && r.State == Failed
	r.Starts, _ = strconv.Atoi(text(9))
	for view := range strings.FieldsSeq(text(10)) {
		r.Batches = append(r.Batches, strings.TrimPrefix(view, string(OfBatch(""))))
	}
	switch r.State {
	case "recording":
		r.State = Running
	case Queued, Running:
		r.Note = []byte(text(4))
	default:
		r.Result = []byte(text(3))
		if index, err := strconv.ParseInt(text(5), 10, 64); err == nil {
			r.Index = &index
		}
	}
	return r
}

func micros(s string) time.Time {
	n, _ := strconv.ParseInt(s, 10, 64)
	return time.UnixMicro(n).UTC()
}

// View is a listing of jobs.
type View string

// OfTenant lists a tenant's jobs.
func OfTenant(name string) View { return View("tenant:" + name) }

// OfBatch lists a batch's jobs.
func OfBatch(id string) View { return View("batch:" + id) }

// Counts tells how a view's jobs stand.
type Counts struct {
	Open, Succeeded, Failed, Cancelled int64
	Dismissed                          int64 // a tenant's further failures; a batch counts them as failed
}

// Count counts a view's jobs.
func (q *Queue) Count(ctx context.Context, view View) (Counts, error) {
	var c Counts
	for shard := range q.shards {
		n, err := q.run(ctx, "count.lua", shard, string(view)).Int64Slice()
		if err != nil {
			return c, err
		}
		c = Counts{c.Open + n[0], c.Succeeded + n[1], c.Failed + n[2], c.Cancelled + n[3], c.Dismissed + n[4]}
	}
	return c, nil
}
