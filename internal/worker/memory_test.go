package worker

import (
	"context"
	"runtime"
	"sync"
	"testing"

	"github.com/signmill/signmill/tasks"
)

func TestLowerPrioritiesLeaveMemoryForHigherOnes(t *testing.T) {
	for _, total := range []int64{64 << 20, 256 << 20} {
		b := newBudget(total)
		ctx, cancel := context.WithCancel(t.Context())
		var waiting sync.WaitGroup
		held := map[tasks.Priority]int64{}
		// flood takes all that a priority may have, and leaves one more job waiting in line.
		flood := func(priority tasks.Priority, share int64) {
			for b.tryAcquire(priority, share) {
				held[priority] += share
			}
			waiting.Go(func() {
				if b.acquire(ctx, priority, share) == nil {
					t.Errorf("a %s job got memory that was in use", priority)
				}
			})
			for b.tryAcquire(priority, 0) { // it fails once a job is waiting
				runtime.Gosched()
			}
		}

		flood(tasks.Bulk, largeShare)
		for _, priority := range []tasks.Priority{tasks.High, tasks.Normal} {
			share := int64(largeShare)
			if priority == tasks.Normal {
				share /= 2
			}
			if !b.tryAcquire(priority, share) {
				t.Fatalf("bulk jobs hold up a %s one", priority)
			}
			b.release(priority, share)
		}
		flood(tasks.Normal, 1<<20)
		if !b.tryAcquire(tasks.High, largeShare/2) {
			t.Fatal("bulk and normal jobs hold up a high one")
		}
		b.release(tasks.High, largeShare/2)

		cancel()
		waiting.Wait()
		b.release(tasks.Bulk, held[tasks.Bulk])
		b.release(tasks.Normal, held[tasks.Normal])
		if !b.tryAcquire(tasks.Bulk, total) || b.tryAcquire(tasks.High, 1) {
			t.Error("a job that must run alone cannot")
		}
	}
}
