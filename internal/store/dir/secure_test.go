package dir

import (
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/testkit/must"
)

func TestEachDraftOfAGroupIsSyncedAndFailsAlone(t *testing.T) {
	home := t.TempDir()
	top := store.FileRef(home).Join("")
	s := New(store.Folders{Shared: []store.Ref{top}, State: filepath.Join(t.TempDir(), "state")})
	const count, broken = 6, 2
	writers := make([]*writer, count)
	for i := range writers {
		w := s.Create(t.Context(), top.Join(strconv.Itoa(i)), store.CreateOptions{Metadata: map[string]string{"job": "j"}}).(*writer)
		defer w.Abort()
		must.Succeed(t, w.flush())
		must.Succeed(t, w.draft.finish(w.folder))
		w.draft.synced = false // also where the test's folder is not on a disk
		writers[i] = w
	}
	if writers[0].draft.name != "" {
		t.Skip("this file system has no unnamed files, so each draft is synced when it is finished")
	}
	writers[broken].draft.file.Close()

	var securing sync.WaitGroup
	for i, w := range writers {
		securing.Go(func() {
			err := w.secure()
			_, noRecord := os.Stat(s.records.pathOf(w.ref, w.draft.info))
			if ok := i != broken; (err == nil) != ok || w.draft.synced != ok || (noRecord == nil) != ok {
				t.Errorf("draft %d: synced is %v, the error %v, and that of its record %v", i, w.draft.synced, err, noRecord)
			}
		})
	}
	securing.Wait()
}

func TestSmallFileWithoutMetadataIsSyncedAndSoIsItsName(t *testing.T) {
	top := store.FileRef(t.TempDir()).Join("")
	s := New(store.Folders{Shared: []store.Ref{top}})
	w := s.Create(t.Context(), top.Join("a"), store.CreateOptions{}).(*writer)
	s.afterStep = func(step string) error {
		if step == "publish" && !w.draft.synced {
			t.Error("the file got its name before it was synced")
		}
		if step == "discard" { // after which only the folder's sync needs this handle
			return w.folder.Close()
		}
		return nil
	}
	if err := w.Commit(); !errors.Is(err, os.ErrClosed) {
		t.Errorf("with a folder that cannot be synced: got %v", err)
	}
}

func TestGroupWaitsOnlyWhileOthersMayJoinIt(t *testing.T) {
	for _, c := range []struct {
		writers, joining int64
		wait             time.Duration
	}{{1, 1, 0}, {3, 2, 2 * waitForEachWriter}, {1000, fullGroup - 1, maxGroupWait}, {1000, fullGroup, 0}} {
		synctest.Test(t, func(t *testing.T) { // whose clock is simulated
			var g groups[int]
			var joined sync.WaitGroup
			began := time.Now()
			for range c.joining {
				joined.Go(func() { g.join("", 0, c.writers, func([]int) {}) })
			}
			joined.Wait()
			if waited := time.Since(began); waited != c.wait {
				t.Errorf("%+v: waited %v", c, waited)
			}
		})
	}
}
