package storetest

import (
	"context"
	"maps"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/testkit/must"
)

func testCreateOnly(s suite) {
	metadata := map[string]string{"signmill-job": "j1", "expires": "never"}
	for _, size := range []int{0, 100_000, Large} {
		name, data := "new/folder/"+strconv.Itoa(size), Noise(size)
		w := s.store.Create(s.Context(), s.ref(name), store.CreateOptions{Metadata: metadata})
		_, err := w.Write(data)
		must.Succeed(s, err)
		must.Succeed(s, w.Commit())

		other := store.CreateOptions{Metadata: map[string]string{"signmill-job": "j2"}}
		must.Code(s, s.write(name, make([]byte, size), other), fault.DestinationExists)
		s.want(name, data)
		if got := s.stat(name); !maps.Equal(got.Metadata, metadata) || got.ETag != w.ETag() || got.Size != int64(size) {
			s.Errorf("size %d: committed as %s, but Stat gives %+v", size, w.ETag(), got)
		}

		must.Succeed(s, s.write(name, make([]byte, size), store.CreateOptions{Overwrite: true}))
		s.want(name, make([]byte, size))
		if got := s.stat(name); len(got.Metadata) > 0 {
			s.Errorf("size %d: the new version has the old one's metadata", size)
		}
		must.Succeed(s, s.store.Delete(s.Context(), s.ref(name)))
	}
	s.wantEmpty()
}

// race has several writers write one object at once, and checks that exactly one succeeds.
func (s suite) race(name string, opts store.CreateOptions, round int) {
	var writers sync.WaitGroup
	var wins, winner atomic.Int64
	for i := range 8 {
		writers.Go(func() {
			size := 50_000 + 10*round + i
			opts := opts
			opts.Metadata = map[string]string{"size": strconv.Itoa(size)}
			err := s.write(name, Noise(size), opts)
			if err == nil {
				wins.Add(1)
				winner.Store(int64(size))
			} else if fault.CodeOf(err) != fault.DestinationExists {
				s.Error(err)
			}
		})
	}
	writers.Wait()
	if wins.Load() != 1 {
		s.Fatalf("%d writers won", wins.Load())
	}
	size := int(winner.Load())
	s.want(name, Noise(size))
	if got := s.stat(name).Metadata["size"]; got != strconv.Itoa(size) {
		s.Errorf("the object has size %d, and the metadata of size %q", size, got)
	}
}

func testOneOfManyWritersWins(s suite) {
	for round := range 5 {
		s.race(strconv.Itoa(round), store.CreateOptions{}, round)
	}
}

func testReplaceOneVersion(s suite) {
	must.Succeed(s, s.write("a", []byte("first"), store.CreateOptions{}))
	first := store.CreateOptions{Replace: s.stat("a").ETag}
	for round := range 3 {
		s.race("a", store.CreateOptions{Replace: s.stat("a").ETag}, round)
	}
	must.Code(s, s.write("a", Noise(Large), first), fault.DestinationExists)
	must.Succeed(s, s.write("a", Noise(Large), store.CreateOptions{Replace: s.stat("a").ETag}))
	s.want("a", Noise(Large))
	must.Code(s, s.write("absent", []byte("x"), first), fault.DestinationExists)
}

func testAbortLeavesNothing(s suite) {
	ctx, cancel := context.WithCancel(s.Context())
	defer cancel()
	w := s.store.Create(ctx, s.ref("a"), store.CreateOptions{})
	_, err := w.Write(Noise(Large))
	must.Succeed(s, err)
	for object := range s.store.List(ctx, s.prefix, "") {
		s.Errorf("%s is seen before it is committed", object.Ref)
	}
	cancel()
	w.Abort()
	if w.Commit() == nil {
		s.Error("an aborted writer committed")
	}
	s.wantEmpty()
}

func testProbe(s suite) {
	must.Succeed(s, s.store.Check(s.Context(), s.prefix))
	must.Succeed(s, s.store.Probe(s.Context(), s.prefix))
	s.wantEmpty()
}
