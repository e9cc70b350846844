package worker

import (
	"context"
	"encoding/json"
	"path"
	"sync"
	"sync/atomic"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/internal/store"
)

// Revocations are the keys that no worker may use. Each is an object beside the log, so it
// outlives Redis. Redis only tells workers when to read them again.
type Revocations struct {
	store  store.Store
	folder store.Ref
	listed atomic.Value // what List last returned

	mu     sync.Mutex
	keys   map[string]bool
	epochs map[int]string // the marks seen before keys was last read
	read   time.Time
}

// NewRevocations returns the revocations that are kept beside a log.
func NewRevocations(s store.Store, logFolder store.Ref) *Revocations {
	return &Revocations{store: s, folder: logFolder.Join("revoked/"), epochs: map[int]string{}}
}

// Revoke makes sure that no job which starts afterwards signs with the key.
func (r *Revocations) Revoke(ctx context.Context, q *queue.Queue, keyID, reason string) error {
	note, _ := json.Marshal(map[string]any{"version": 1, "key_id": keyID, "reason": reason, "time": time.Now().UTC()})
	err := r.store.Put(ctx, r.folder.Join(keyID), note, store.CreateOptions{ContentType: "application/json"})
	if err != nil && fault.CodeOf(err) != fault.DestinationExists {
		return err
	}
	if err := q.NewEpoch(ctx); err != nil {
		return fault.From(err).WithHint("the revocation is stored, and workers read it within %s; run this again once Redis is back", revocationsLast)
	}
	return nil
}

// List reads the ids of the revoked keys.
func (r *Revocations) List(ctx context.Context) (map[string]bool, error) {
	keys := map[string]bool{}
	for object, err := range r.store.List(ctx, r.folder, "") {
		if err != nil {
			return nil, err
		}
		keys[path.Base(object.Ref.Key)] = true
	}
	// Object Lock lets a delete marker hide a revocation, which must then still count. Credentials
	// that may not list versions must go on working; worker check warns of them.
	for found, err := range store.Alterations(ctx, r.store, r.folder) {
		if fault.CodeOf(err) == fault.AccessDenied {
			break
		}
		if err != nil {
			return nil, err
		}
		keys[path.Base(found.Ref.Key)] = true
	}
	r.listed.Store(keys)
	return keys, nil
}

func (r *Revocations) lastListed() map[string]bool {
	keys, _ := r.listed.Load().(map[string]bool)
	return keys
}

// revocationsLast bounds the delay where a new epoch is lost, as in a failover of Redis.
const revocationsLast = 10 * time.Second

// at returns the revocations as they were when a job with this epoch was claimed, or later.
func (r *Revocations) at(ctx context.Context, epoch queue.Epoch) (map[string]bool, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.epochs[epoch.Shard] != epoch.Mark || time.Since(r.read) > revocationsLast {
		keys, err := r.List(ctx)
		if err != nil {
			return nil, err
		}
		r.keys = keys
		r.epochs[epoch.Shard] = epoch.Mark
		r.read = time.Now()
	}
	return r.keys, nil
}
