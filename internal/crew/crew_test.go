package crew

import (
	"runtime"
	"sync/atomic"
	"testing"
	"testing/synctest"
)

// synctest also fails the test if a goroutine outlasts it.
func TestGoroutinesAreAddedOnlyWhileAllAreBusy(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const atOnce, rounds = 5, 20
		c := New()
		before := runtime.NumGoroutine()
		var ended atomic.Int64
		for range rounds {
			finish := make(chan struct{})
			for range atOnce {
				c.Go(func() {
					<-finish
					ended.Add(1)
				})
			}
			close(finish)
			synctest.Wait()
		}
		if started := runtime.NumGoroutine() - before; started > atOnce {
			t.Errorf("%d goroutines ran %d functions at a time", started, atOnce)
		}
		c.Go(func() { ended.Add(1) })
		c.Wait()
		if ended.Load() != atOnce*rounds+1 {
			t.Errorf("%d functions had ended when Wait returned", ended.Load())
		}
	})
}
