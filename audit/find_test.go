package audit

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/testkit/must"
)

// brief is a small entry, so that a test can afford many. Every thousandth has the same input.
func brief(n int64) Entry {
	e := Entry{Time: epoch, Kind: Sign, Job: fmt.Sprint("job-", n), OutputSHA256: fmt.Sprintf("b%x", n)}
	if n%1000 == 7 {
		e.InputSHA256 = "aa"
	}
	return e
}

func find(t testing.TB, log *Log, key Key) (indexes []int64) {
	t.Helper()
	for e, err := range log.Find(t.Context(), key) {
		must.Succeed(t, err)
		indexes = append(indexes, e.Index)
	}
	return indexes
}

// wantFound looks for a spread of the entries of a log of brief ones.
func wantFound(t *testing.T, log *Log, size int64) {
	t.Helper()
	for n := size - 1; n >= 0; n -= size/7 + 1 {
		for _, key := range []Key{ByJob(brief(n).Job), ByDocument(strings.ToUpper(brief(n).OutputSHA256))} {
			if got := find(t, log, key); !slices.Equal(got, []int64{n}) {
				t.Errorf("%v: got %v", key, got)
			}
		}
	}
	var repeated []int64
	for n := int64(7); n < size; n += 1000 {
		repeated = append(repeated, n)
	}
	if got := find(t, log, ByDocument("aa")); !slices.Equal(got, repeated) {
		t.Errorf("got %v, want %v", got, repeated)
	}
	var earlier []int64
	for e, err := range log.FindBefore(t.Context(), ByDocument("aa"), repeated[len(repeated)-1]) {
		must.Succeed(t, err)
		earlier = slices.Insert(earlier, 0, e.Index)
	}
	if !slices.Equal(earlier, repeated[:len(repeated)-1]) {
		t.Errorf("before the last of %v, got %v", repeated, earlier)
	}
	for _, key := range []Key{ByJob(brief(size).Job), ByJob("aa"), ByBatch(""), {}} {
		if got := find(t, log, key); got != nil {
			t.Errorf("%v: got %v", key, got)
		}
	}
}

func TestFindReadsLittle(t *testing.T) {
	// One block of level 2, one of level 1, three of level 0, and three segments in the head.
	storage := build(t, brief, append(slices.Repeat([]int{1000}, 75), 3, 2, 1)...)
	must.Succeed(t, Open(storage).updateIndex(t.Context()))
	wantFound(t, Open(storage), 75_006)

	log := Open(storage)
	storage.requests = 0
	find(t, log, ByJob("job-500"))
	// A listing, the head, its last segment, the next, five pages and the entry's segment.
	if storage.requests != 10 {
		t.Errorf("%d requests", storage.requests)
	}
	storage.requests = 0
	for n := range int64(1000) {
		e := must.Get(log.FindAny(t.Context(), ByJob(brief(n).Job), func(Entry) bool { return true }))
		if e.Index != n || storage.requests > 0 {
			t.Fatalf("entry %d: got %d, after %d requests", n, e.Index, storage.requests)
		}
	}
	if e := must.Get(log.FindAny(t.Context(), ByJob("job-1"), func(Entry) bool { return false })); e != nil {
		t.Errorf("got %+v", e)
	}
}

// A restore asks for each of its jobs, in no order and with a reader that stays open.
func TestLookUpsOfAllJobsReadTheLogOnce(t *testing.T) {
	const segmentCount, jobs = 100, 2000
	storage := build(t, job, slices.Repeat([]int{jobs / segmentCount}, segmentCount)...)
	must.Succeed(t, Open(storage).updateIndex(t.Context()))
	log := Open(storage)
	storage.requests = 0
	for _, n := range rand.New(rand.NewPCG(1, 2)).Perm(jobs) {
		e := must.Get(log.FindAny(t.Context(), ByJob(job(int64(n)).Job), func(Entry) bool { return true }))
		if e == nil || e.Index != int64(n) {
			t.Fatalf("job %d: got %+v", n, e)
		}
	}
	// Each segment is read once, after asking whether the log has grown.
	if storage.requests > 2*segmentCount+5 {
		t.Errorf("%d requests", storage.requests)
	}
}

func TestIndexIsNeverTrusted(t *testing.T) {
	sizes := append(slices.Repeat([]int{1000}, 9), 5)
	indexed := build(t, brief, sizes...)
	must.Succeed(t, Open(indexed).RebuildIndex(t.Context()))
	isIndex := func(name string) bool { return strings.HasPrefix(name, indexFolder) }
	each := func(suffix string, change func([]byte) []byte) func(map[string][]byte) {
		return func(files map[string][]byte) {
			for name, data := range files {
				if isIndex(name) && strings.HasSuffix(name, suffix) {
					files[name] = change(bytes.Clone(data))
				}
			}
		}
	}
	flip := func(data []byte) []byte { data[len(data)/2] ^= 1; return data }
	for what, damage := range map[string]func(map[string][]byte){
		"no index": func(files map[string][]byte) {
			maps.DeleteFunc(files, func(name string, _ []byte) bool { return isIndex(name) })
		},
		"changed head":  each(".head", flip),
		"changed pages": each("3.page", flip),
		"cut pages":     each("4.page", func(data []byte) []byte { return data[:postingSize] }),
		"lost pages":    each("5.page", func([]byte) []byte { return nil }),
		"swapped pages": func(files map[string][]byte) {
			for name := range files {
				if folder, ok := strings.CutSuffix(name, "/0.page"); ok {
					files[name], files[folder+"/1.page"] = files[folder+"/1.page"], files[name]
				}
			}
		},
		"another log's index": func(files map[string][]byte) {
			other := build(t, func(n int64) Entry { return brief(n + 1) }, sizes...)
			must.Succeed(t, Open(other).RebuildIndex(t.Context()))
			maps.DeleteFunc(other.files, func(name string, _ []byte) bool { return !isIndex(name) })
			maps.Copy(files, other.files)
		},
		"a field too few": func(files map[string][]byte) {
			name := indexHeads.name(maxNumber)
			head := must.Get(parseIndexHead(must.Get(Open(indexed).readIndexFile(t.Context(), name))))
			head.Fields, head.Blocks = []string{"batch"}, nil
			line := must.Get(json.Marshal(head))
			files[name] = append(line, indexChecksum(name, line)...)
		},
	} {
		t.Run(what, func(t *testing.T) {
			storage := indexed.clone()
			damage(storage.files)
			wantFound(t, Open(storage), 9005)

			must.Succeed(t, Open(storage).RebuildIndex(t.Context()))
			storage.requests = 0
			if got := find(t, Open(storage), ByJob("job-4000")); len(got) != 1 || storage.requests != 7 {
				t.Errorf("after a rebuild: got %v in %d requests", got, storage.requests)
			}
		})
	}
}

func TestIndexFollowsTheLog(t *testing.T) {
	whole := build(t, brief, slices.Repeat([]int{500}, 18)...)
	storage, writes := newMemory(), 0
	var mu sync.Mutex
	storage.around = func(_ string, create func() error) error {
		mu.Lock()
		defer mu.Unlock()
		writes++
		if writes == 3 { // landed, but reported as failed
			_ = create()
		}
		if writes == 3 || writes == 6 {
			return errOutage
		}
		return create()
	}
	reader := Open(storage)
	for size := int64(500); size <= 9000; size += 500 {
		storage.files[segments.name(size-500)] = whole.files[segments.name(size-500)]
		if size == 6000 { // the merge at 8000 must notice, and start again
			maps.DeleteFunc(storage.files, func(name string, _ []byte) bool { return strings.HasSuffix(name, ".page") })
		}
		if err := Open(storage).updateIndex(t.Context()); err != nil {
			must.Code(t, err, fault.StoreUnavailable)
		}
		if got := find(t, reader, ByJob(brief(size-1).Job)); len(got) != 1 {
			t.Fatalf("a reader that stays open misses entry %d", size-1)
		}
	}
	storage.requests = 0
	if got := find(t, Open(storage), ByJob("job-0")); len(got) != 1 || storage.requests != 7 {
		t.Errorf("got %v in %d requests", got, storage.requests)
	}

	// An older copy of the log is restored under the index, and grows differently.
	maps.DeleteFunc(storage.files, func(name string, _ []byte) bool { return strings.HasPrefix(name, segments.folder) })
	maps.Copy(storage.files, build(t, brief, 500, 600).files)
	wantFound(t, Open(storage), 1100)
	must.Succeed(t, Open(storage).updateIndex(t.Context()))
	if head, _, _ := Open(storage).readIndexHead(t.Context()); head.Entries != 1100 {
		t.Errorf("the index has %d entries", head.Entries)
	}
}

func TestSequencerIndexesAnOlderLogAndReplaysOnlyItsTail(t *testing.T) {
	storage, in := build(t, job, slices.Repeat([]int{3}, 100)...), newInbox(maxEntries)
	older := storage.clone()
	stop := start(t, Sequencer{Log: Open(storage), Inbox: in, Replay: forever, ReplayTail: 10 * time.Second, Index: true})
	storage.await(indexHeads.name(maxNumber))
	in.await(300)
	in.add(300, 1300)
	storage.await(indexHeads.name(maxNumber - 1))
	stop()
	if replayed := len(in.settled) - 1000; replayed < 10 || replayed > 16 {
		t.Errorf("%d entries were replayed", replayed)
	}
	for name, data := range older.files {
		if !bytes.Equal(storage.files[name], data) {
			t.Errorf("%s was rewritten", name)
		}
	}
	if got := find(t, Open(storage), ByBatch("batch-1")); len(got) != 1300 || !slices.IsSorted(got) {
		t.Errorf("the batch has %d entries", len(got))
	}
}

func TestConcurrentLookUpsShareTheirReads(t *testing.T) {
	storage := build(t, brief, 1000, 1000, 5)
	must.Succeed(t, Open(storage).RebuildIndex(t.Context()))
	log := Open(storage)
	storage.requests = 0
	var lookUps sync.WaitGroup
	for n := range int64(50) {
		lookUps.Go(func() {
			if got := find(t, log, ByJob(brief(n).Job)); !slices.Equal(got, []int64{n}) {
				t.Errorf("got %v, want %d", got, n)
			}
		})
	}
	lookUps.Wait()
	if storage.requests > 6+50 { // each may ask once whether the log has grown
		t.Errorf("%d requests", storage.requests)
	}
}

// The sample is the index of a log that the test makes again, since entries encode the same way each time.
func TestFrozenIndex(t *testing.T) {
	const sample = "testdata/index-v1"
	storage := build(t, func(n int64) Entry {
		e := Entry{Time: epoch, Kind: Sign}
		if n%500 == 0 {
			e = job(n)
		}
		return e
	}, append(slices.Repeat([]int{1000}, 9), 2)...)
	must.Succeed(t, fs.WalkDir(os.DirFS(sample), ".", func(name string, file fs.DirEntry, err error) error {
		if err == nil && !file.IsDir() {
			storage.files["index/v1/"+name], err = os.ReadFile(sample + "/" + name)
		}
		return err
	}))
	head := must.Get(parseIndexHead(must.Get(Open(storage).readIndexFile(t.Context(), indexHeads.name(maxNumber)))))
	if last := must.Get(Open(storage).segment(t.Context(), head.Segment)); head.Entries != 9002 || head.Last != last.Last {
		t.Errorf("the head is another log's: %+v", head)
	}
	for n := int64(0); n <= 9000; n += 500 {
		for _, key := range []Key{ByJob(job(n).Job), ByDocument(job(n).InputSHA256), ByDocument(job(n).OutputSHA256)} {
			storage.requests = 0
			got := must.Get(Open(storage).lookUp(t.Context(), &view{indexHead: head}, key.hash()))
			if !slices.Equal(got, []int64{n - n%1000}) || storage.requests != 2 {
				t.Errorf("%v: got %v in %d requests", key, got, storage.requests)
			}
		}
	}
}

func FuzzIndexHead(f *testing.F) {
	f.Add(must.Get(os.ReadFile("testdata/index-v1/heads/999999999999999.head")))
	f.Add([]byte(`{"entries":9,"blocks":[{"id":"A","level":1,"first":0,"end":5}]}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		head, err := parseIndexHead(data)
		if err != nil {
			return
		}
		for _, b := range head.Blocks {
			page := b.pageOf(^uint64(0))
			if page != b.pages()-1 || !fs.ValidPath(b.pageName(page)) || b.End > head.Entries {
				t.Errorf("accepted %+v", b)
			}
		}
	})
}
