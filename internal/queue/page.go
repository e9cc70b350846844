package queue

import (
	"cmp"
	"context"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/signmill/signmill/fault"
)

// skipBy is how many rows are read at once to get past expired records.
const skipBy = 250

// Query selects a page of a view, in the order in which jobs were opened or ended.
type Query struct {
	View   View
	States []string // Queued stands for all open jobs
	After  string   // the cursor from the page before
	Limit  int
	Newest bool // newest first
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
		args := []any{string(query.View), at[shard], size, query.Newest}
		for _, state := range query.States {
			args = append(args, state)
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
