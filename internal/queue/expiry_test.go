package queue

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/testkit/must"
)

// fail ends a job's current round as failed, with no entry for the log.
func fail(t *testing.T, q *Queue, id string) {
	round := q.rdb.HGet(t.Context(), prefix(q.shardOf(id))+"job:"+id, "round").Val()
	must.Do((&Claim{ID: id, q: q, round: round, Epoch: Epoch{Shard: q.shardOf(id)}}).Finish(t.Context(), Failed, "y"+round, []byte("why"), nil))
}

// age moves everything in the sorted sets that match a pattern into the past.
func age(t *testing.T, q *Queue, pattern string, by time.Duration) {
	ctx := t.Context()
	for _, key := range q.rdb.Keys(ctx, pattern).Val() {
		for _, member := range q.rdb.ZRange(ctx, key, 0, -1).Val() {
			must.Do(q.rdb.ZIncrBy(ctx, key, -float64(by.Microseconds()), member).Err())
		}
	}
}

func TestBatchIsKeptOnlyByItsOwnActivity(t *testing.T) {
	q, ctx := open(t), t.Context()
	batch := func(ids ...string) string {
		id := must.Get(q.NewBatch(ctx, "", ""))
		submit(t, q, id, Normal, ids...)
		return id
	}
	bad := make([]string, 300) // more than one script looks at
	for i := range bad {
		bad[i] = fmt.Sprint("bad", i)
	}
	failAll := func() {
		for _, id := range bad {
			fail(t, q, id)
		}
	}
	ended, stillOpen, retried, firstTick := batch("a"), batch("b"), batch("c"), batch(bad...)
	fail(t, q, "a")
	fail(t, q, "c")
	failAll()
	age(t, q, "*:view:*", 2*q.retention)

	batch("b") // a second batch waits for the same job
	batch("c")
	fail(t, q, "c")
	secondTick := batch(bad...)
	failAll()
	age(t, q, "*:batches", 2*q.retention)
	must.Do(q.Submit(ctx, retried, []Submission{{ID: "c"}}))

	must.Do(q.forgetBatches(ctx))
	for _, id := range []string{ended, firstTick} {
		_, err := q.Batch(ctx, id)
		if keys := q.rdb.Keys(ctx, "*"+id+"*").Val(); fault.CodeOf(err) != fault.NotFound || len(keys) > 0 {
			t.Errorf("an old batch gave %v, and left %v", err, keys)
		}
	}
	for id, want := range map[string]Counts{stillOpen: {Open: 1}, retried: {Open: 1}, secondTick: {Failed: 300}} {
		if got, err := q.Batch(ctx, id); got.Counts != want {
			t.Errorf("got %+v, %v; want %+v", got, err, want)
		}
	}
}

func TestExpiredRecordsAreSkippedAndNotCounted(t *testing.T) {
	for _, shards := range []int{1, clusterShards} {
		q, ctx := open(t), t.Context()
		q.shards = shards
		batch := must.Get(q.NewBatch(ctx, "", ""))
		submit(t, q, "", Normal, "old")
		fail(t, q, "old")
		age(t, q, "*:view:tenant:*", 2*q.retention)
		if counts := must.Get(q.Count(ctx, OfTenant(""))); counts.Failed != 0 {
			t.Errorf("a failure from before the retention is counted: %+v", counts)
		}

		var want []string
		for i := range 20 {
			id := fmt.Sprint(i)
			submit(t, q, batch, Normal, id)
			fail(t, q, id)
			if i%4 == 0 {
				want = append(want, id)
			} else {
				q.rdb.Del(ctx, prefix(q.shardOf(id))+"job:"+id)
			}
		}
		for _, view := range []View{OfTenant(""), OfBatch(batch)} {
			var got []string
			for query := (Query{Views: []View{view}, States: []string{Failed}, Limit: 2}); ; {
				page, next, err := q.Page(ctx, query)
				must.Do(err)
				for _, r := range page {
					got = append(got, r.ID)
				}
				if len(page) < query.Limit {
					break
				}
				query.After = next
			}
			if !slices.Equal(got, want) {
				t.Errorf("%s in %d shards lists %v, want %v", view, shards, got, want)
			}
		}
		if counts := must.Get(q.Count(ctx, OfTenant(""))); counts.Failed != int64(len(want)) {
			t.Errorf("got %+v, but %d failures are listed", counts, len(want))
		}
	}
}
