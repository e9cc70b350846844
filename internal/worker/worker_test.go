package worker

import (
	"context"
	"testing"
	"time"

	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/testkit/must"
)

// hungStore is a store in which opening a source ignores its context, as on a share that is away.
type hungStore struct {
	store.Store
	source          store.Ref
	entered, resume chan struct{}
}

func (s hungStore) Open(ctx context.Context, ref store.Ref, etag string) (store.Reader, error) {
	if ref == s.source {
		close(s.entered)
		<-s.resume
	}
	return s.Store.Open(ctx, ref, etag)
}

func TestWorkerStopsThoughAJobHangs(t *testing.T) {
	r := newRig(t)
	hung := hungStore{r.store, r.ref("in/a.txt"), make(chan struct{}), make(chan struct{})}
	r.store = hung
	r.sizes.Drain = 0
	must.Get(r.client.Submit(t.Context(), r.job("a.txt", "", []byte("a"))))
	ctx, stop := context.WithCancel(t.Context())
	stopped := make(chan error, 1)
	go func() { stopped <- r.Run(ctx) }()

	<-hung.entered
	stop()
	select {
	case err := <-stopped:
		must.Succeed(t, err)
	case <-time.After(30 * time.Second):
		t.Error("the worker still waits for the job")
	}
	close(hung.resume)
	r.current.close()
}
