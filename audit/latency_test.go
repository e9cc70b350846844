package audit

import (
	"context"
	"encoding/json"
	"iter"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/signmill/signmill/internal/testkit/must"
)

// delayed is a storage that takes a second for each read or listing.
type delayed struct{ Storage }

func (d delayed) Read(ctx context.Context, name string) ([]byte, error) {
	time.Sleep(time.Second)
	return d.Storage.Read(ctx, name)
}

func (d delayed) List(ctx context.Context, folder, after string) iter.Seq2[string, error] {
	time.Sleep(time.Second)
	return d.Storage.List(ctx, folder, after)
}

// roundTrips returns how many requests some work makes one after another, by a simulated clock.
func roundTrips(t *testing.T, storage Storage, work func(*testing.T, *Log)) (n int) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		work(t, Open(delayed{storage}))
		n = int(time.Since(began) / time.Second)
	})
	return n
}

func TestProofsInOrderWaitForFewRoundTrips(t *testing.T) {
	n := roundTrips(t, distant(t, 100, 20), func(t *testing.T, log *Log) {
		prover := log.Prover()
		for index := range int64(2000) {
			_, err := prover.Prove(t.Context(), index)
			must.Succeed(t, err)
		}
	})
	if n > 60 {
		t.Errorf("%d round trips in series for 100 segments", n)
	}
}

// A worker that signs 500 documents a second leaves 50 entries in a segment, and a checkpoint
// after every few. At 50 ms a round trip, a prover has 120 of them to keep up.
func TestProofsKeepUpWithManyCheckpoints(t *testing.T) {
	storage := build(t, job, slices.Repeat([]int{50}, 60)...)
	for n := range 60 {
		if n%3 != 0 {
			delete(storage.files, checkpoints.name(int64(n*50)))
		}
	}
	n := roundTrips(t, storage, func(t *testing.T, log *Log) {
		prover := log.Prover()
		for index := range int64(3000) {
			data, err := prover.Prove(t.Context(), index)
			must.Succeed(t, err)
			var p proof
			must.Succeed(t, json.Unmarshal(data, &p))
			if first := checkpoints.name((index/150 + 1) * 150); p.Checkpoint != string(storage.files[first]) {
				t.Fatalf("entry %d does not rest on %s, but on\n%s", index, first, p.Checkpoint)
			}
		}
	})
	if n > 25 {
		t.Errorf("%d round trips in series for 20 checkpoints", n)
	}
}

func TestCheckWaitsForFewRoundTrips(t *testing.T) {
	n := roundTrips(t, distant(t, 900, 2), func(t *testing.T, log *Log) {
		_, err := log.Check(t.Context(), CheckOptions{})
		must.Succeed(t, err)
	})
	if n > 7 {
		t.Errorf("%d round trips in series for 900 segments", n)
	}
}
