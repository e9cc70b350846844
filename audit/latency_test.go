package audit

import (
	"context"
	"iter"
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

func TestCheckWaitsForFewRoundTrips(t *testing.T) {
	n := roundTrips(t, distant(t, 900, 2), func(t *testing.T, log *Log) {
		_, err := log.Check(t.Context(), CheckOptions{})
		must.Succeed(t, err)
	})
	if n > 7 {
		t.Errorf("%d round trips in series for 900 segments", n)
	}
}
