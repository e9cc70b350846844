package queue

import (
	"context"
	"crypto/sha256"
	"fmt"
	"strings"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/clock"
)

const (
	keyMemory  = 24 * time.Hour
	keyPending = 30 * time.Second // bounds the wait for a server that died while it held a key
)

// Once calls do the first time that it sees a key, and gives later calls the same id. A key that
// comes back with another fingerprint gets [fault.IdempotencyConflict].
func (q *Queue) Once(ctx context.Context, key, fingerprint string, do func() (id string, err error)) (string, error) {
	key = fmt.Sprintf("%sonce:%x", prefix(q.shardOf(key)), sha256.Sum256([]byte(key)))
	for {
		first, err := q.rdb.SetNX(ctx, key, fingerprint+" ", keyPending).Result()
		if err != nil {
			return "", q.explain(err)
		}
		if first {
			break
		}
		before, id, known := strings.Cut(q.rdb.Get(ctx, key).Val(), " ")
		if known && before != fingerprint {
			return "", fault.New(fault.IdempotencyConflict, "this Idempotency-Key has been used with another request").WithHint("use a new key for each new request")
		}
		if id != "" {
			return id, nil
		}
		clock.Sleep(ctx, 20*time.Millisecond) // the first call is still running
	}
	id, err := do()
	ctx = context.WithoutCancel(ctx)
	if err != nil {
		q.rdb.Del(ctx, key)
		return "", err
	}
	return id, q.explain(q.rdb.Set(ctx, key, fingerprint+" "+id, keyMemory).Err())
}
