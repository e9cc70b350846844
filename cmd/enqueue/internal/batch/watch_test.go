package batch

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/tasks"
)

func TestAFileIsDueOnceItHasSettled(t *testing.T) {
	file := filepath.Join(t.TempDir(), "a.txt")
	w := watcher{settle: 2 * time.Second, seen: map[string]*sighting{}}
	for _, step := range []struct {
		second int64
		write  string
		due    bool
	}{
		{0, "a", false},
		{1, "", false},
		{2, "ab", false}, // each change starts the wait again
		{3, "", false},
		{4, "", true},
		{9, "", false}, // it has been handled
		{10, "abc", false},
		{12, "", true},
	} {
		if step.write != "" {
			must.Succeed(t, os.WriteFile(file, []byte(step.write), 0o600))
		}
		due := w.observe(&document{Job: tasks.Job{Source: file}}, time.Unix(step.second, 0))
		if due != step.due {
			t.Fatalf("at second %d, due is %v", step.second, due)
		}
		if due {
			w.finish(file, "", time.Unix(step.second, 0))
		}
	}
}

func TestOnlyAFailureThatLiesElsewhereIsTriedAgain(t *testing.T) {
	file := filepath.Join(t.TempDir(), "a.txt")
	must.Succeed(t, os.WriteFile(file, []byte("a"), 0o600))
	for failure, want := range map[fault.Code][]int64{
		fault.MalformedDocument:  {2},
		fault.CertificateExpired: {2, 62, 182, 422},
	} {
		w := watcher{settle: 2 * time.Second, seen: map[string]*sighting{}}
		var attempts []int64
		for second := range int64(600) {
			now := time.Unix(second, 0)
			if w.observe(&document{Job: tasks.Job{Source: file}}, now) {
				attempts = append(attempts, second)
				w.finish(file, failure, now)
			}
		}
		if !slices.Equal(attempts, want) {
			t.Errorf("%s: attempts at the seconds %v, want %v", failure, attempts, want)
		}
	}
}
