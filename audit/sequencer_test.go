package audit

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

const forever = 100 * 365 * 24 * time.Hour

// failing returns a hook that fails the nth call: lost, or landed but reported as failed.
func failing(t *testing.T, n int64, landed bool) func(func() error) error {
	var calls atomic.Int64
	t.Cleanup(func() {
		if calls.Load() < n {
			t.Errorf("write %d never came", n)
		}
	})
	return func(write func() error) error {
		if calls.Add(1) != n {
			return write()
		}
		if landed {
			_ = write()
		}
		return errOutage
	}
}

func TestEachWriteFailsBothWays(t *testing.T) {
	for what, writes := range map[string]int64{"segments": 3, "settle": 4, "checkpoints": 3, "anchors": 3} {
		for n := range writes {
			for _, landed := range []bool{false, true} {
				t.Run(fmt.Sprint(what, n, landed), func(t *testing.T) {
					t.Parallel()
					storage, in, fail := newMemory(), newInbox(5), failing(t, n+1, landed)
					if what == "settle" {
						in.around = fail
					}
					storage.around = func(name string, create func() error) error {
						if strings.HasPrefix(name, what) {
							return fail(create)
						}
						return create()
					}
					notary := notary()
					notary.Timestamper = authority
					stop := start(t, Sequencer{Log: Open(storage), Inbox: in, Notary: notary})
					for size := int64(5); size <= 15; size += 5 {
						in.add(size-5, size)
						in.await(size)
						storage.await(anchors.name(size))
					}
					stop()
					if report := wantJobsOnce(t, storage, in, 15); report.Anchored != 15 {
						t.Errorf("got %+v", report)
					}
				})
			}
		}
	}
}

func TestLostWriteLandsLate(t *testing.T) {
	storage, in := newMemory(), newInbox(100)
	var delayed func() error
	storage.around = func(_ string, create func() error) error {
		if delayed == nil {
			delayed = create
			in.add(3, 6)
			return errOutage
		}
		_ = delayed()
		return create()
	}
	in.add(0, 3)
	stop := start(t, Sequencer{Log: Open(storage), Inbox: in})
	in.await(6)
	stop()
	wantJobsOnce(t, storage, in, 6)
}

func TestDeposedSequencerWakes(t *testing.T) {
	storage, in := newMemory(), newInbox(3)
	paused, resume := make(chan struct{}), make(chan struct{})
	var calls atomic.Int64
	storage.around = func(_ string, create func() error) error {
		if calls.Add(1) == 1 {
			close(paused)
			<-resume
		}
		return create()
	}
	in.add(0, 6)
	stopOld := start(t, Sequencer{Log: Open(storage), Inbox: in})
	<-paused
	stopNew := start(t, Sequencer{Log: Open(storage), Inbox: in})
	in.await(6)
	stopNew()
	close(resume)
	in.add(6, 9)
	in.await(9)
	stopOld()
	wantJobsOnce(t, storage, in, 9)
}

func TestRivalsWriteOneLog(t *testing.T) {
	storage, in := Folder(t.TempDir()), newInbox(17)
	in.add(0, 300)
	var stops []func()
	for range 4 {
		stops = append(stops, start(t, Sequencer{Log: Open(storage), Inbox: in, Notary: notary()}))
	}
	in.await(300)
	for _, stop := range stops {
		stop()
	}
	if report := wantJobsOnce(t, storage, in, 300); report.Signed != 300 {
		t.Errorf("got %+v", report)
	}
}

func TestInboxForgets(t *testing.T) {
	storage, in := newMemory(), newInbox(4)
	stop := start(t, Sequencer{Log: Open(storage), Inbox: in, Replay: forever})
	in.add(0, 4)
	in.await(4)
	backup := inboxState{4, []Entry{job(4), job(5)}, maps.Clone(in.settled)}
	in.add(4, 10)
	in.await(10)

	in.swap(backup)
	in.await(10)
	wantJobsOnce(t, storage, in, 10)

	in.swap(inboxState{-1, []Entry{job(9), job(0), job(10)}, map[string]int64{}})
	in.await(11)
	stop()
	wantJobsOnce(t, storage, in, 11)
}

func TestOpeningALongLogReadsLittle(t *testing.T) {
	long := build(t, job, slices.Repeat([]int{3}, 1000)...)
	delete(long.files, checkpoints.name(3000))
	for _, cursor := range []int64{3000, -1} {
		storage, in := long.clone(), newInbox(1)
		in.cursor = cursor
		in.add(3000, 3001)
		stop := start(t, Sequencer{Log: Open(storage), Inbox: in, Replay: time.Since(job(2970).Time)})
		in.await(3001)
		stop()
		if _, replayed := in.settled["job-2970"]; storage.requests > 100 || replayed != (cursor < 0) || len(in.settled) > 40 {
			t.Errorf("cursor %d: %d requests, %d entries settled", cursor, storage.requests, len(in.settled))
		}
		_, err := Open(storage).Check(t.Context(), CheckOptions{})
		must.Succeed(t, err)
	}
}

func TestSequencerWillNotFork(t *testing.T) {
	run := func(storage *memory, cursor int64) error {
		in := newInbox(1)
		in.cursor = cursor
		in.add(100, 101)
		return (&Sequencer{Log: Open(storage), Inbox: in, Notary: notary(), Logger: quiet}).Run(t.Context())
	}
	short := build(t, job, 3, 3)
	delete(short.files, segments.name(3))
	wantDamage(t, run(short, -1), 3, "missing")
	delete(short.files, checkpoints.name(6))
	wantDamage(t, run(short, 6), 3, "missing")
	wantDamage(t, run(newMemory(), 5000), 0, "missing")

	rewritten := build(t, forged(1), 3, 3)
	delete(rewritten.files, checkpoints.name(6))
	rewritten.files[checkpoints.name(3)] = build(t, job, 3).files[checkpoints.name(3)]
	wantDamage(t, run(rewritten, 6), 0, "changed")
}

func TestLogRewrittenUnderARunningSequencer(t *testing.T) {
	storage, in, rewritten := build(t, job, 3), newInbox(1), build(t, forged(1), 3, 1)
	storage.around = func(_ string, create func() error) error {
		storage.files = rewritten.files
		return create()
	}
	in.add(3, 4)
	wantDamage(t, (&Sequencer{Log: Open(storage), Inbox: in, Logger: quiet}).Run(t.Context()), 0, "what this sequencer saw")
}

func TestOutagesOfTokenAndAuthorityStopNoAppend(t *testing.T) {
	storage, in, notary := newMemory(), newInbox(5), notary()
	token, tsa := make(chan struct{}), make(chan struct{})
	notary.Signer = func(context.Context) (*signing.Signer, error) {
		<-token
		return logSigner, nil
	}
	notary.Timestamper = hanging{tsa}
	stop := start(t, Sequencer{Log: Open(storage), Inbox: in, Notary: notary})
	in.add(0, 10)
	in.await(10)
	close(token)
	storage.await(checkpoints.name(10))
	in.add(10, 20)
	storage.await(checkpoints.name(20))
	close(tsa)
	storage.await(anchors.name(20))
	stop()
	wantJobsOnce(t, storage, in, 20)
}

func TestStoppingSealsTheLogOnce(t *testing.T) {
	storage, in, notary := newMemory(), newInbox(2), notary()
	notary.Interval, notary.AnchorInterval, notary.Timestamper = time.Hour, time.Hour, authority
	stop := start(t, Sequencer{Log: Open(storage), Inbox: in, Notary: notary})
	in.add(0, 8)
	in.await(8)
	stop()
	if report := wantJobsOnce(t, storage, in, 8); report.Anchored != 8 || report.Checkpoints > 2 || report.Anchors > 2 {
		t.Errorf("got %+v", report)
	}

	notary.Timestamper = nil
	notary.Signer = func(context.Context) (*signing.Signer, error) {
		t.Error("a log that had not grown was signed again")
		return logSigner, nil
	}
	in = newInbox(1)
	stop = start(t, Sequencer{Log: Open(storage), Inbox: in, Notary: notary})
	in.await(8)
	stop()
}

type drainingInbox struct {
	*inbox
	drained chan struct{}
}

func (in drainingInbox) Drained() <-chan struct{} { return in.drained }

func TestOnlyTheEndOfABurstSkipsTheGap(t *testing.T) {
	for _, c := range []struct {
		before int64
		drains bool
		wait   time.Duration
	}{{burst, true, 0}, {burst, false, commitGap}, {1, true, commitGap}} {
		synctest.Test(t, func(t *testing.T) { // whose clock is simulated
			in := drainingInbox{newInbox(maxEntries), make(chan struct{}, 1)}
			in.add(0, c.before)
			start(t, Sequencer{Log: Open(newMemory()), Inbox: in})
			synctest.Wait()

			began := time.Now()
			in.add(c.before, c.before+1)
			if c.drains {
				in.drained <- struct{}{}
			}
			in.await(c.before + 1)
			if waited := time.Since(began); waited != c.wait {
				t.Errorf("%+v: the last entry waited %v", c, waited)
			}
		})
	}
}

func TestWorkerThatKeepsFallingIdleCutsOneGapASecond(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const segments = 10
		in := drainingInbox{newInbox(burst), make(chan struct{})}
		close(in.drained)
		in.add(0, segments*burst)
		began := time.Now()
		start(t, Sequencer{Log: Open(newMemory()), Inbox: in})
		in.await(segments * burst)
		if took := time.Since(began); took != (segments-2)*commitGap {
			t.Errorf("%d segments took %v", segments, took)
		}
	})
}

func TestBadNotary(t *testing.T) {
	for _, name := range []string{"", "a b", "a+b", "a\nb"} {
		notary := notary()
		notary.Origin = name
		must.Code(t, (&Sequencer{Notary: notary}).Run(t.Context()), fault.InvalidConfig)
	}
	for _, algorithm := range []signing.Algorithm{signing.PS256, signing.ES384} {
		_, err := signCheckpoint(t.Context(), testpki.Signer(algorithm), origin, tip{})
		must.Code(t, err, fault.InvalidConfig)
	}
}

func BenchmarkAppend(b *testing.B) {
	const entries = 10_000
	for b.Loop() {
		in := newInbox(maxEntries)
		in.add(0, entries)
		stop := start(b, Sequencer{Log: Open(Folder(b.TempDir())), Inbox: in, Notary: notary()})
		in.await(entries)
		stop()
	}
	b.ReportMetric(float64(b.N)*entries/b.Elapsed().Seconds(), "entries/s")
}
