package audit

import (
	"context"
	"crypto"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

const origin = "example.com/log"

var (
	epoch      = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	errOutage  = fault.New(fault.StoreUnavailable, "planted outage")
	quiet      = slog.New(slog.DiscardHandler)
	logSigner  = testpki.Signer(signing.ES256)
	pinnedKeys = Pins{Keys: []crypto.PublicKey{logSigner.Certificate().PublicKey}}
)

func wantDamage(t *testing.T, err error, index int64, text string) {
	t.Helper()
	damage, is := errors.AsType[*Damage](err)
	if !is || fault.CodeOf(err) != fault.LogDamaged || damage.Index != index || !strings.Contains(damage.Problem, text) {
		t.Errorf("got %v (%+v), want damage at %d that says %q", err, damage, index, text)
	}
}

// memory is a Storage whose writes pass through a hook.
type memory struct {
	mu       sync.Mutex
	files    map[string][]byte
	requests int
	around   func(name string, create func() error) error
	created  chan struct{} // closed and replaced at each write
}

func newMemory() *memory { return &memory{files: map[string][]byte{}, created: make(chan struct{})} }

func (m *memory) clone() *memory {
	c := newMemory()
	maps.Copy(c.files, m.files)
	return c
}

func (m *memory) Create(_ context.Context, name string, data []byte) error {
	create := func() error {
		m.mu.Lock()
		defer m.mu.Unlock()
		if m.files[name] != nil {
			return fault.New(fault.DestinationExists, "%s exists", name)
		}
		close(m.created)
		m.files[name], m.created = data, make(chan struct{})
		return nil
	}
	if m.around != nil {
		return m.around(name, create)
	}
	return create()
}

func (m *memory) Read(_ context.Context, name string) ([]byte, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.requests++
	if m.files[name] == nil {
		return nil, fault.New(fault.SourceNotFound, "no %s", name)
	}
	return m.files[name], nil
}

func (m *memory) List(_ context.Context, folder, after string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		m.mu.Lock()
		m.requests++
		names := slices.Sorted(maps.Keys(m.files))
		m.mu.Unlock()
		for _, name := range names {
			if strings.HasPrefix(name, folder+"/") && name > after && !yield(name, nil) {
				return
			}
		}
	}
}

// await returns once a file exists.
func (m *memory) await(name string) {
	for {
		m.mu.Lock()
		exists, created := m.files[name] != nil, m.created
		m.mu.Unlock()
		if exists {
			return
		}
		<-created
	}
}

// inbox is an Inbox that keeps the interface's duties, and whose Settle passes through a hook.
type inbox struct {
	mu sync.Mutex
	inboxState
	changed *sync.Cond
	around  func(settle func() error) error
	batch   int
}

type inboxState struct {
	cursor  int64
	waiting []Entry
	settled map[string]int64
}

func newInbox(batch int) *inbox {
	in := &inbox{inboxState: inboxState{cursor: -1, settled: map[string]int64{}}, batch: batch}
	in.changed = sync.NewCond(&in.mu)
	return in
}

func job(n int64) Entry {
	name := fmt.Sprintf("job-%d", n)
	return Entry{
		Time: epoch.Add(time.Duration(n) * time.Second), Kind: Sign, Job: name, Outcome: "succeeded", Batch: "batch-1", Profile: "default",
		Source: "s3://documents/in/" + name + " <ü>.pdf", Output: "s3://documents/out/" + name + ".pdf", Format: "pades", Level: "B-B", Algorithm: "PS256",
		InputSHA256: fmt.Sprintf("a%063x", n), OutputSHA256: fmt.Sprintf("b%063x", n), KeyID: strings.Repeat("c", 64),
	}
}

// add reports the jobs from one number up to another, as workers would.
func (in *inbox) add(from, to int64) {
	in.mu.Lock()
	defer in.mu.Unlock()
	for n := from; n < to; n++ {
		if _, known := in.settled[job(n).Job]; !known {
			in.waiting = append(in.waiting, job(n))
		}
	}
}

func (in *inbox) swap(state inboxState) inboxState {
	in.mu.Lock()
	defer in.mu.Unlock()
	state, in.inboxState = in.inboxState, state
	return state
}

func (in *inbox) await(cursor int64) {
	in.mu.Lock()
	defer in.mu.Unlock()
	for in.cursor < cursor || len(in.waiting) > 0 {
		in.changed.Wait()
	}
}

func (in *inbox) Cursor(context.Context) (int64, error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.cursor, nil
}

func (in *inbox) Pending(ctx context.Context, limit int) ([]Entry, error) {
	in.mu.Lock()
	entries := slices.Clone(in.waiting[:min(limit, in.batch, len(in.waiting))])
	in.mu.Unlock()
	if len(entries) == 0 {
		clock.Sleep(ctx, time.Millisecond)
	}
	return entries, nil
}

func (in *inbox) Settle(_ context.Context, entries []Entry) error {
	settle := func() error {
		in.mu.Lock()
		defer in.mu.Unlock()
		if len(entries) > 0 && in.cursor >= 0 && in.cursor < entries[0].Index {
			return errOutage
		}
		in.cursor = max(in.cursor, 0)
		for _, e := range entries {
			in.settled[e.Job], in.cursor = e.Index, max(in.cursor, e.Index+1)
		}
		in.waiting = slices.DeleteFunc(in.waiting, func(e Entry) bool { _, done := in.settled[e.Job]; return done })
		in.changed.Broadcast()
		return nil
	}
	if in.around != nil {
		return in.around(settle)
	}
	return settle()
}

func notary() *Notary {
	return &Notary{Origin: origin, Interval: time.Millisecond, AnchorInterval: time.Millisecond,
		Signer: func(context.Context) (*signing.Signer, error) { return logSigner, nil }}
}

// start runs a sequencer until the function that it returns is called.
func start(t testing.TB, s Sequencer) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	s.Logger = quiet
	done := make(chan error)
	go func() { done <- s.Run(ctx) }()
	stop = sync.OnceFunc(func() {
		cancel()
		must.Succeed(t, <-done)
	})
	t.Cleanup(stop)
	return stop
}

// build writes a log with segments of the given sizes, and a checkpoint after each.
func build(t testing.TB, entry func(int64) Entry, sizes ...int) *memory {
	m := newMemory()
	var at tip
	for _, size := range sizes {
		entries := make([]Entry, size)
		for i := range entries {
			entries[i] = entry(at.size + int64(i))
		}
		data, end, err := encodeSegment(at, entries, epoch.AddDate(1, 0, 0))
		must.Succeed(t, err)
		m.files[segments.name(at.size)], at = data, end
		m.files[checkpoints.name(at.size)], err = signCheckpoint(t.Context(), logSigner, origin, at)
		must.Succeed(t, err)
	}
	return m
}

// wantJobsOnce checks the whole log, and that it holds each of the first n jobs once.
func wantJobsOnce(t *testing.T, storage Storage, in *inbox, n int64) Report {
	t.Helper()
	seen := map[string]int64{}
	report, err := Open(storage).Check(t.Context(), CheckOptions{Pins: pinnedKeys, Visit: func(e Entry) error {
		seen[e.Job] = e.Index
		return nil
	}})
	must.Succeed(t, err)
	if report.Entries != n || int64(len(seen)) != n || !maps.Equal(seen, in.settled) {
		t.Fatalf("%d entries for %d jobs, %d settled; want %d of each, at the same indexes", report.Entries, len(seen), len(in.settled), n)
	}
	return report
}
