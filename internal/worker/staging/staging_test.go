package staging_test

import (
	"context"
	"encoding/json"
	"fmt"
	"iter"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/stores"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testrig"
	"github.com/signmill/signmill/internal/worker/staging"
	"github.com/signmill/signmill/tasks"
)

// interrupted runs a function at the first deletion.
type interrupted struct {
	store.Store
	once func()
}

func (s interrupted) Delete(ctx context.Context, ref store.Ref) error {
	s.once()
	return s.Store.Delete(ctx, ref)
}

func TestSweep(t *testing.T) {
	for name, cfg := range map[string]*config.Config{
		"S3":     {Staging: "s3://documents/stage/", S3: testrig.S3(t).Config},
		"folder": {Staging: "file://" + t.TempDir() + "/"},
	} {
		t.Run(name, func(t *testing.T) { testSweep(t, cfg) })
	}
}

func testSweep(t *testing.T, cfg *config.Config) {
	ctx, redis := t.Context(), testrig.Redis(t)
	cfg.StagingExpiry = 24 * time.Hour
	cfg.Tenants = map[string]*config.Tenant{"a": {}, "b": {}}
	s, root := must.Get(stores.Open(cfg)), must.Get(cfg.StagingFolder(""))
	q := must.Get(queue.Open(ctx, config.Redis{URL: "redis://" + redis.Addr}))
	defer q.Close()

	folder := func(kind string, n int) string { return fmt.Sprintf("%s/%032x/", kind, n) }
	submit := func(job tasks.Job) string {
		for _, path := range []*string{&job.Source, &job.Payload, &job.To} {
			if *path != "" {
				*path = root.Join(*path).String()
			}
		}
		must.Do(q.Submit(ctx, "", []queue.Submission{{ID: job.ID(), Tenant: job.Tenant, Lane: queue.Normal, Spec: must.Get(json.Marshal(job))}}))
		return job.ID()
	}
	left := func() (paths []string) {
		for object, err := range s.List(ctx, root, "") {
			must.Do(err)
			paths = append(paths, strings.TrimPrefix(object.Ref.Key, root.Key))
		}
		return paths
	}

	late := folder("uploads", 999) + "late.pdf" // listed after the first hundred
	kept := []string{
		"notes.txt", "uploads/mine/a.pdf", late,
		folder("uploads", 1) + "source.p7s", folder("uploads", 2) + "payload/deep/a", folder("outputs", 3) + "unlogged.pdf",
		"tenants/a/uploads/abcdefghijklmnopqrstuvwxyz/a.pdf", "tenants/b/" + folder("uploads", 4) + "in-a-prefix.pdf",
	}
	slices.Sort(kept)
	submit(tasks.Job{Source: folder("uploads", 1) + "source.p7s", Payload: folder("uploads", 2) + "payload/", To: folder("outputs", 3)})
	submit(tasks.Job{Tenant: "a", Source: "tenants/a/uploads/abcdefghijklmnopqrstuvwxyz/a.pdf"})
	submit(tasks.Job{Tenant: "b", Source: "tenants/b/uploads/"})
	expiring := []string{folder("outputs", 5) + "ended.pdf", "tenants/a/" + folder("outputs", 6) + "a.pdf"}
	must.Do(q.Cancel(ctx, submit(tasks.Job{To: folder("outputs", 5)})))
	for n := range 100 {
		expiring = append(expiring, folder("uploads", 100+n)+"a.pdf")
	}
	for _, path := range slices.Concat(kept, expiring) {
		must.Do(s.Put(ctx, root.Join(path), []byte("x"), store.CreateOptions{}))
	}

	sweep := staging.Sweep{Config: cfg, Store: s, Queue: q}
	if n := must.Get(sweep.Do(ctx, time.Now().Add(23*time.Hour))); n != 0 {
		t.Errorf("%d objects were deleted before their time", n)
	}
	redis.Kill()
	if n, err := sweep.Do(ctx, time.Now().Add(25*time.Hour)); n != 0 || err == nil {
		t.Errorf("without Redis, %d objects were deleted: %v", n, err)
	}
	redis.Start(t)
	for q.Ping(ctx) != nil {
		time.Sleep(10 * time.Millisecond)
	}
	sweep.Store = interrupted{s, sync.OnceFunc(func() { submit(tasks.Job{Source: late}) })}
	if n := must.Get(sweep.Do(ctx, time.Now().Add(25*time.Hour))); n != len(expiring) || !slices.Equal(left(), kept) {
		t.Errorf("deleted %d of %d, and left\n%q\nwant\n%q", n, len(expiring), left(), kept)
	}

	// The files of a job that has just ended are kept for its producer, however old they are.
	must.Do(q.Cancel(ctx, submit(tasks.Job{Source: late})))
	sweep.Store = aged{s}
	if n := must.Get(sweep.Do(ctx, time.Now())); n != 0 {
		t.Errorf("%d more objects were deleted", n)
	}
}

// aged lists every object as a year old.
type aged struct{ store.Store }

func (s aged) List(ctx context.Context, prefix store.Ref, after string) iter.Seq2[store.Object, error] {
	return func(yield func(store.Object, error) bool) {
		for object, err := range s.Store.List(ctx, prefix, after) {
			object.Modified = object.Modified.AddDate(-1, 0, 0)
			if !yield(object, err) {
				return
			}
		}
	}
}
