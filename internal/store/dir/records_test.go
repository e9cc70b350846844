package dir

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/fstest"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/testkit/must"
)

// sampleFile returns a file that the samples in testdata have a record of.
func sampleFile(name string) (store.Ref, fs.FileInfo) {
	files := fstest.MapFS{name: {Data: []byte("signed"), ModTime: time.Unix(1_790_000_000, 123_456_789)}}
	return store.FileRef("/srv/sealed/" + name), must.Get(files.Stat(name))
}

func TestFrozenRecords(t *testing.T) {
	for _, sample := range []struct{ state, file, job string }{
		{"state-v1", "a.pdf", "sample"},
		{"state-v2", "a.pdf", "job of a.pdf"},
		{"state-v2", "b.pdf", "job of b.pdf"},
	} {
		state := &records{path: filepath.Join("testdata", sample.state)}
		metadata, err := state.read(sampleFile(sample.file))
		if err != nil || metadata["signmill-job"] != sample.job {
			t.Errorf("%v: got %v, %v", sample, metadata, err)
		}
	}
}

func TestLaterRecordIsRefused(t *testing.T) {
	state := &records{path: t.TempDir()}
	path := state.pathsOf(sampleFile("a.pdf"))[0]
	must.Succeed(t, os.Mkdir(filepath.Dir(path), 0o700))
	must.Succeed(t, os.WriteFile(path, []byte(`{"version":3,"metadata":[]}`), 0o600))
	_, err := state.read(sampleFile("a.pdf"))
	must.Code(t, err, fault.NewerFormat)
}

// writeAsGroup writes the records of some files as one group, and returns the error of each.
func writeAsGroup(state *records, names ...string) (errs []error) {
	var group []*newRecord
	for _, name := range names {
		ref, info := sampleFile(name)
		group = append(group, must.Get(state.prepare(ref, info, map[string]string{"signmill-job": "job of " + name})))
	}
	state.writeTogether(group)
	for _, written := range group {
		errs = append(errs, written.err)
	}
	return errs
}

func (r *records) jobOf(name string) string {
	return must.Get(r.read(sampleFile(name)))["signmill-job"]
}

func TestRecordsOfAGroupStayIndependent(t *testing.T) {
	for _, withoutLinks := range []bool{false, true} {
		state := &records{path: t.TempDir(), withoutLinks: withoutLinks}
		must.Succeed(t, errors.Join(writeAsGroup(state, "a", "b", "c")...))
		file := func(name string) fs.FileInfo { return must.Get(os.Stat(state.pathsOf(sampleFile(name))[0])) }
		if shared := os.SameFile(file("a"), file("c")); shared == withoutLinks {
			t.Errorf("without links: %v; one file: %v", withoutLinks, shared)
		}
		state.remove(sampleFile("a"))

		// A name that is taken fails its own record alone, and what has that name stays.
		errs := writeAsGroup(state, "d", "b", "e")
		if errs[0] != nil || !errors.Is(errs[1], fs.ErrExist) || errs[2] != nil {
			t.Errorf("got %v", errs)
		}
		for name, want := range map[string]string{"a": "", "b": "job of b", "c": "job of c", "d": "job of d", "e": "job of e"} {
			if got := state.jobOf(name); got != want {
				t.Errorf("%s has the job %q", name, got)
			}
		}
	}
}

func TestGroupThatACrashCutShortGivesNoWrongRecord(t *testing.T) {
	state := &records{path: t.TempDir()}
	must.Succeed(t, errors.Join(writeAsGroup(state, "a", "b")...))
	path := state.pathsOf(sampleFile("b"))[0]
	for size := must.Get(os.Stat(path)).Size() - 2; size >= 0; size-- {
		must.Succeed(t, os.Truncate(path, size))
		if got := state.jobOf("b"); got != "" {
			t.Fatalf("at %d bytes, b has the job %q", size, got)
		}
	}
}

func TestEveryItemIsCommittedOnceBeforeItsCallerReturns(t *testing.T) {
	var (
		g       groups[*int]
		commits atomic.Int64
		callers sync.WaitGroup
	)
	const items = 200
	for n := range items {
		callers.Go(func() {
			committed := 0
			g.join(strconv.Itoa(n%2), &committed, 100, func(group []*int) {
				commits.Add(1)
				for _, item := range group {
					*item++
				}
			})
			if committed != 1 {
				t.Errorf("an item was committed %d times", committed)
			}
		})
	}
	callers.Wait()
	if n := commits.Load(); n < 2 || n == items {
		t.Errorf("%d items of two keys took %d commits", items, n)
	}
}
