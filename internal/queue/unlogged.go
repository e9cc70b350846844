package queue

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

// The audit log's index finds the jobs that have ended, so Redis indexes only the others. Each
// shard has one sorted set, "unlogged", whose members are a term's hash followed by a job's id.

const (
	termBytes    = 6 // a collision only costs the read of a record
	subjectBytes = 9
)

func hashOf(tenant, text string, size int) string {
	sum := sha256.Sum256([]byte(tenant + "\x00" + text))
	return base64.RawURLEncoding.EncodeToString(sum[:size])
}

func (s Submission) hashedTerms() string {
	hashes := make([]string, len(s.Terms))
	for i, term := range s.Terms {
		hashes[i] = hashOf(s.Tenant, term, termBytes)
	}
	return strings.Join(hashes, " ")
}

func (s Submission) hashedSubject() string {
	if s.Subject == "" {
		return ""
	}
	return hashOf(s.Tenant, s.Subject, subjectBytes)
}

// Unlogged returns the ids of some tenants' jobs that have a term and whose end is not in the log
// yet. It goes in the order of the ids, from the one after a given id. It may name others too, so
// the caller must look at each job.
func (q *Queue) Unlogged(ctx context.Context, tenants []string, term, after string, limit int) (ids []string, err error) {
	ranges, err := q.rdb.Pipelined(ctx, func(p redis.Pipeliner) error {
		for _, tenant := range tenants {
			hash := hashOf(tenant, term, termBytes)
			for shard := range q.shards {
				p.ZRangeByLex(ctx, prefix(shard)+"unlogged", &redis.ZRangeBy{Min: "(" + hash + after, Max: "(" + hash + "\xff", Count: int64(limit)})
			}
		}
		return nil
	})
	if err != nil {
		return nil, q.explain(err)
	}
	for _, members := range ranges {
		for _, member := range members.(*redis.StringSliceCmd).Val() {
			ids = append(ids, member[base64.RawURLEncoding.EncodedLen(termBytes):])
		}
	}
	slices.Sort(ids)
	return ids[:min(len(ids), limit)], nil
}

// RemembersSince returns the time since which Redis knows every job that has ended: the start of
// the retention, or when it was last found to have lost its data.
func (q *Queue) RemembersSince(ctx context.Context) (time.Time, error) {
	cursor, err := q.Cursor(ctx)
	if err != nil || cursor < 0 {
		return time.Now(), err
	}
	var left time.Duration // of the retention that began with a loss
	for shard := range q.shards {
		ttl, err := q.rdb.PTTL(ctx, prefix(shard)+"forgot").Result()
		if err != nil {
			return time.Time{}, q.explain(err)
		}
		left = max(left, ttl)
	}
	return time.Now().Add(left - q.retention), nil
}
