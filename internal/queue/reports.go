package queue

import (
	"context"
	"encoding/json"
	"time"
)

// report is a value in a hash of reports. Redis before 7.4 cannot expire a single field.
type report struct {
	Until time.Time       `json:"until"`
	Value json.RawMessage `json:"value"`
}

// Report keeps a value for every process to read, such as how a schedule stands. It replaces the
// last one of its kind and name.
func (q *Queue) Report(ctx context.Context, kind, name string, value any, keep time.Duration) error {
	encoded, err := json.Marshal(value)
	if err != nil {
		return err
	}
	encoded, err = json.Marshal(report{time.Now().Add(keep), encoded})
	if err != nil {
		return err
	}
	return q.explain(q.rdb.HSet(ctx, shared("reports:"+kind), name, encoded).Err())
}

// Reports returns the reports of a kind, by name. It deletes those that have expired, and skips
// those that it cannot read.
func Reports[T any](ctx context.Context, q *Queue, kind string) (map[string]T, error) {
	key := shared("reports:" + kind)
	stored, err := q.rdb.HGetAll(ctx, key).Result()
	if err != nil {
		return nil, q.explain(err)
	}
	values := map[string]T{}
	for name, encoded := range stored {
		var r report
		var value T
		if json.Unmarshal([]byte(encoded), &r) != nil || json.Unmarshal(r.Value, &value) != nil {
			continue
		}
		if time.Now().After(r.Until) {
			q.rdb.HDel(ctx, key, name) // if this fails, the next reader tries
			continue
		}
		values[name] = value
	}
	return values, nil
}
