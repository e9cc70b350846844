package window

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestRoomFollowsWorkAndSize(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var size atomic.Int64
		size.Store(1)
		w := New(func() int { return int(size.Load()) })
		hasRoom := func() bool {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			return w.AwaitRoom(ctx) == nil
		}
		first, _ := w.Acquire(t.Context())
		if hasRoom() {
			t.Fatal("a full window has room")
		}
		time.AfterFunc(time.Millisecond, func() { size.Store(2) })
		if !hasRoom() {
			t.Fatal("a waiter missed that the window grew")
		}
		_, _ = w.Acquire(t.Context())
		began := time.Now()
		time.AfterFunc(time.Millisecond, first)
		if !hasRoom() || time.Since(began) != time.Millisecond {
			t.Fatalf("a waiter noticed after %s that work had ended", time.Since(began))
		}
	})
}
