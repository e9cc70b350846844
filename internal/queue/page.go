package queue

import (
	"cmp"
	"context"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/signmill/signmill/fault"
)

// skipBy is how many rows are read at once to get past expired records.
const skipBy = 250

// Query selects a page of jobs, in the order in which they were opened or ended.
type Query struct {
	Views  []View   // one batch's, or any tenants'
	States []string // Queued stands for all open jobs, and Failed for those that are not Dismissed
	After  string   // the cursor from the page before
	Limit  int
	Newest bool // newest first

	Since, Until time.Time // if set, only the jobs that opened or ended from the one and before the other
}

// bounds returns the lowest and highest position that a page may hold, given a shard's cursor.
func (query Query) bounds(at int64) (lowest, highest int64) {
	lowest, highest = 0, math.MaxInt64
	if !query.Since.IsZero() {
		lowest = query.Since.UnixMicro()
	}
	if !query.Until.IsZero() {
		highest = query.Until.UnixMicro() - 1
	}
	if query.Newest && at > 0 {
		highest = min(highest, at-1)
	}
	if !query.Newest {
		lowest = max(lowest, at+1)
	}
	return lowest, highest
}

// CursorAt returns the cursor from which a listing, oldest first, gives the jobs that have opened
// or ended since a time.
func (q *Queue) CursorAt(t time.Time) string {
	return cursor(slices.Repeat([]int64{t.UnixMicro()}, q.shards)).String()
}

// Page returns records and the cursor that follows them. Only the last page is short. The cursor
// stays the same when there is nothing more. Oldest first, asking again later gives just the jobs
// that have moved since.
func (q *Queue) Page(ctx context.Context, query Query) (records []Record, next string, err error) {
	at, err := q.parseCursor(query.After)
	if err != nil {
		return nil, "", err
	}
	if len(query.Views) == 0 || len(query.States) == 0 {
		return nil, query.After, nil
	}
	// A batch goes on listing jobs whose records have expired, so one read may not fill the page.
	for size := query.Limit; len(records) < query.Limit; size = max(size, skipBy) {
		rows, err := q.rows(ctx, query, at, size)
		if err != nil {
			return nil, "", err
		}
		for _, r := range rows {
			if len(records) == query.Limit {
				break
			}
			at[r.shard] = r.position
			if r.record.State != "" {
				records = append(records, r.record)
			}
		}
		if len(rows) < size {
			break
		}
	}
	return records, at.String(), nil
}

// row is a job's place in a view. Its record has no state if it has expired.
type row struct {
	shard    int
	position int64
	record   Record
}

// rows merges the next rows of every shard, and returns the first size of them.
func (q *Queue) rows(ctx context.Context, query Query, at cursor, size int) ([]row, error) {
	var rows []row
	for shard := range q.shards {
		lowest, highest := query.bounds(at[shard])
		args := []any{lowest, highest, size, query.Newest}
		for _, view := range query.Views {
			for _, state := range query.States {
				args = append(args, string(view), state)
			}
		}
		page, err := q.run(ctx, "page.lua", shard, args...).Slice()
		if err != nil {
			return nil, err
		}
		for _, item := range page {
			parts := item.([]any)
			rows = append(rows, row{shard, parts[0].(int64), parseRecord(parts[1].(string), parts[2].([]any))})
		}
	}
	slices.SortFunc(rows, func(a, b row) int { return cmp.Compare(a.position, b.position) })
	if query.Newest {
		slices.Reverse(rows)
	}
	return rows[:min(len(rows), size)], nil
}

// cursor holds the last position that was read in each shard, or zero for none.
type cursor []int64

func (c cursor) String() string {
	parts := make([]string, len(c))
	for shard, position := range c {
		parts[shard] = strconv.FormatInt(position, 10)
	}
	return strings.Join(parts, ".")
}

func (q *Queue) parseCursor(text string) (cursor, error) {
	at := make(cursor, q.shards)
	if text == "" {
		return at, nil
	}
	parts := strings.Split(text, ".")
	for shard, part := range parts {
		position, err := strconv.ParseUint(part, 10, 63)
		if err != nil || len(parts) != q.shards {
			return nil, fault.New(fault.InvalidRequest, "%q is no cursor of this listing", text)
		}
		at[shard] = int64(position)
	}
	return at, nil
}
