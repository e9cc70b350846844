package queue

import (
	"cmp"
	"context"
	"crypto/rand"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

// Batch is a group of jobs that were submitted together. A job may be in several.
type Batch struct {
	ID, Tenant, Label string
	Created           time.Time
	Sealed            bool // no more jobs will be added
	Counts
}

// BatchPrefix starts every batch's id, and no job's.
const BatchPrefix = "b-"

// NewBatch starts an empty batch.
func (q *Queue) NewBatch(ctx context.Context, tenant, label string) (id string, err error) {
	id = BatchPrefix + strings.ToLower(rand.Text())
	now := time.Now().UnixMicro()
	_, err = q.rdb.TxPipelined(ctx, func(tx redis.Pipeliner) error {
		tx.HSet(ctx, shared("batch:"+id), "tenant", tenant, "label", label, "created", now)
		tx.ZAdd(ctx, shared("batches:"+tenant), redis.Z{Score: float64(now), Member: id})
		tx.ZAdd(ctx, shared("batches"), redis.Z{Score: float64(now), Member: id})
		return nil
	})
	return id, q.explain(err)
}

// Seal notes that a batch has all its jobs.
func (q *Queue) Seal(ctx context.Context, id string) error {
	if _, err := q.Batch(ctx, id); err != nil {
		return err
	}
	return q.explain(q.rdb.HSet(ctx, shared("batch:"+id), "sealed", 1).Err())
}

// Batch returns a batch, or fault.NotFound.
func (q *Queue) Batch(ctx context.Context, id string) (Batch, error) {
	// Read before the counts, so that a sealed batch is never seen short of jobs.
	fields, err := q.rdb.HGetAll(ctx, shared("batch:"+id)).Result()
	if err != nil {
		return Batch{}, q.explain(err)
	}
	counts, err := q.Count(ctx, OfBatch(id))
	if err != nil {
		return Batch{}, err
	}
	if counts == (Counts{}) { // the batch is empty, or Redis has lost everything since the first read
		fields["created"], err = q.rdb.HGet(ctx, shared("batch:"+id), "created").Result()
		if err := q.explain(err); err != nil {
			return Batch{}, err
		}
	}
	if fields["created"] == "" {
		return Batch{}, q.notFound("batch", id)
	}
	return Batch{id, fields["tenant"], fields["label"], micros(fields["created"]), fields["sealed"] != "", counts}, nil
}

// BatchEnded returns when the last of a batch's jobs ended, or the zero time if none has.
func (q *Queue) BatchEnded(ctx context.Context, id string) (time.Time, error) {
	query := Query{Views: []View{OfBatch(id)}, States: []string{Succeeded, Failed, Cancelled}, Newest: true}
	rows, err := q.rows(ctx, query, make(cursor, q.shards), 1)
	if err != nil || len(rows) == 0 {
		return time.Time{}, err
	}
	return time.UnixMicro(rows[0].position).UTC(), nil
}

// Batches returns the ids of some tenants' batches, newest first, from before a time if one is given.
// next is the time to go on from, or zero if there are no more.
func (q *Queue) Batches(ctx context.Context, tenants []string, before time.Time, limit int) (ids []string, next time.Time, err error) {
	highest := "+inf"
	if !before.IsZero() {
		highest = "(" + strconv.FormatInt(before.UnixMicro(), 10)
	}
	var found []redis.Z
	for _, tenant := range tenants {
		batches, err := q.rdb.ZRevRangeByScoreWithScores(ctx, shared("batches:"+tenant), &redis.ZRangeBy{Max: highest, Min: "-inf", Count: int64(limit) + 1}).Result()
		if err != nil {
			return nil, next, q.explain(err)
		}
		found = append(found, batches...)
	}
	slices.SortFunc(found, func(a, b redis.Z) int { return cmp.Compare(b.Score, a.Score) })
	if len(found) > limit {
		found = found[:limit]
		next = time.UnixMicro(int64(found[limit-1].Score)).UTC()
	}
	for _, batch := range found {
		ids = append(ids, batch.Member.(string))
	}
	return ids, next, nil
}
