package archive

import (
	"bytes"
	"context"
	"crypto"
	"fmt"
	"io"
	"iter"
	"os"
	"path/filepath"
	"runtime/debug"
	"runtime/metrics"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testtsa"
)

// BenchmarkMemory reports the peak memory of a first run over many objects, and of a second that
// finds nothing new. The store is made up, so that a million objects need no disk.
func BenchmarkMemory(b *testing.B) {
	for _, objects := range []int{10_000, 100_000, 1_000_000} {
		b.Run(fmt.Sprint(objects), func(b *testing.B) {
			tsa := testtsa.New(b)
			for b.Loop() {
				s := &madeUpStore{objects: objects, manifest: filepath.Join(b.TempDir(), "manifest")}
				for _, want := range []string{recorded, unchanged} {
					run := &Run{
						Store: s, Source: doc("in/"), Destination: doc("out/"), Manifests: doc("manifests/"), Hash: crypto.SHA256,
						Skip: func(store.Ref) bool { return false }, WriteOnce: func(store.Ref) bool { return false },
						Options: formats.Options{Timestamper: tsa.Authority(tsa.TSA), Collector: tsa.Collector()},
					}
					peak := peakMemory(func() {
						if got := must.Get(run.Do(b.Context())).Counts; got[want] != int64(objects) {
							b.Fatalf("got %v", got)
						}
					})
					b.ReportMetric(float64(peak)/(1<<20), "MiB-"+want)
				}
			}
		})
	}
}

// peakMemory returns the most that the Go runtime held of the system's memory during some work.
func peakMemory(work func()) (peak uint64) {
	debug.FreeOSMemory()
	done := make(chan struct{})
	var sampling sync.WaitGroup
	defer sampling.Wait()
	defer close(done)
	sampling.Go(func() {
		samples := []metrics.Sample{{Name: "/memory/classes/total:bytes"}, {Name: "/memory/classes/heap/released:bytes"}}
		for {
			metrics.Read(samples)
			peak = max(peak, samples[0].Value.Uint64()-samples[1].Value.Uint64())
			select {
			case <-done:
				return
			case <-time.After(10 * time.Millisecond):
			}
		}
	})
	work()
	return
}

// madeUpStore has numbered objects, each of which holds its name. It discards records, and keeps one
// manifest in a file. Once it has that, it lists a record for each object.
type madeUpStore struct {
	store.Store
	objects  int
	manifest string
}

func (s *madeUpStore) List(_ context.Context, prefix store.Ref, _ string) iter.Seq2[store.Object, error] {
	return func(yield func(store.Object, error) bool) {
		suffix := ""
		if prefix.Key != "in/" {
			if _, err := os.Stat(s.manifest); err != nil {
				return
			}
			suffix = ".ers"
		}
		if prefix.Key == "manifests/" {
			yield(store.Object{Ref: prefix.Join("000000001.jsonl")}, nil)
			return
		}
		for n := range s.objects {
			name := fmt.Sprintf("2026/%03d/invoice-%07d.pdf%s", n/1000, n, suffix)
			if !yield(store.Object{Ref: prefix.Join(name), ETag: fmt.Sprintf("%032x", n), Size: 100}, nil) {
				return
			}
		}
	}
}

func (s *madeUpStore) Open(_ context.Context, ref store.Ref, _ string) (store.Reader, error) {
	if strings.HasPrefix(ref.Key, "in/") {
		return madeUpReader{Source: bytes.NewReader([]byte(ref.Key)), close: func() error { return nil }}, nil
	}
	file := must.Get(os.Open(s.manifest))
	return madeUpReader{Source: io.NewSectionReader(file, 0, must.Get(file.Stat()).Size()), close: file.Close}, nil
}

func (s *madeUpStore) Put(context.Context, store.Ref, []byte, store.CreateOptions) error { return nil }

func (s *madeUpStore) Create(context.Context, store.Ref, store.CreateOptions) store.Writer {
	return fileWriter{must.Get(os.Create(s.manifest))}
}

type madeUpReader struct {
	formats.Source
	close func() error
}

func (r madeUpReader) Close() error       { return r.close() }
func (madeUpReader) Object() store.Object { return store.Object{} }
func (madeUpReader) Bytes() []byte        { return nil }

type fileWriter struct{ *os.File }

func (w fileWriter) Commit() error { return w.Close() }
func (fileWriter) ETag() string    { return "" }
func (fileWriter) Abort()          {}
