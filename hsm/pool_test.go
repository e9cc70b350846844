package hsm_test

import (
	"context"
	"crypto"
	"errors"
	"io"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/hsm"
	"github.com/signmill/signmill/internal/p11/provision"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testtoken"
)

const seal = "pkcs11:object=seal"

// rig is a token behind the shim, with a P-256 key and no login yet.
type rig struct {
	*testtoken.Shim
	*testtoken.Token
	t *testing.T
}

func newRig(t *testing.T) rig {
	shim, tok := testtoken.NewShim(t)
	tok.Generate("seal", provision.P256)
	shim.Logins.Store(0)
	return rig{shim, tok, t}
}

func (r rig) key(edits ...func(*hsm.Config)) (*hsm.Token, *hsm.Key) {
	opened := r.Open(edits...)
	return opened, must.Get(opened.Key(r.t.Context(), seal))
}

func sessions(n int) func(*hsm.Config) { return func(c *hsm.Config) { c.Sessions = n } }

func timeout(d time.Duration) func(*hsm.Config) { return func(c *hsm.Config) { c.Timeout = d } }

// until polls, because the shim's counters are in C and can send no signal.
func until(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(20 * time.Second); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("timed out waiting until", what)
		}
	}
}

func wantCount(t *testing.T, what string, got, want int64) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %d, want %d", what, got, want)
	}
}

// crowd starts n signatures at once. The function that it returns waits for the first error.
func crowd(t *testing.T, key *hsm.Key, n int) func() error {
	var group errgroup.Group
	for range n {
		group.Go(func() error { return sign(t, key) })
	}
	return group.Wait
}

// fill makes a pool open n sessions, by holding that many calls in the token at once.
func (r rig) fill(key *hsm.Key, n int64) {
	r.Hangs.Store(n)
	wait := crowd(r.t, key, 4*int(n))
	until(r.t, "the sessions are all in use", func() bool { return r.Hung.Load() == n })
	r.Release.Add(1)
	must.Code(r.t, wait(), "")
}

func TestPoolOpensItsSizeWithOneLogin(t *testing.T) {
	r := newRig(t)
	for _, size := range []int{1, 6} {
		r.Logins.Store(0)
		opened, key := r.key(sessions(size))
		r.fill(key, int64(size))
		wantCount(t, "sessions", r.OpenSessions.Load(), int64(size))
		wantCount(t, "logins", r.Logins.Load(), 1)
		if stats := opened.Stats(); stats != (hsm.Stats{Size: size}) {
			t.Errorf("got %+v", stats)
		}
		must.Code(t, opened.Close(), "")
		wantCount(t, "sessions after Close", r.OpenSessions.Load(), 0)
		must.Code(t, sign(t, key), fault.TokenUnavailable)
	}
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func TestNoSessionIsHeldWhileTheMessageIsRead(t *testing.T) {
	opened, key := newRig(t).key()
	inUse := -1
	must.Get(key.SignStream(t.Context(), readerFunc(func([]byte) (int, error) {
		inUse = opened.Stats().InUse
		return 0, io.EOF
	}), crypto.SHA256))
	wantCount(t, "sessions in use", int64(inUse), 0)
}

func TestRecoversByItself(t *testing.T) {
	r := newRig(t)
	_, key := r.key()
	for name, c := range map[string]struct {
		cause  func(int64) int64
		logins int64
	}{
		"dead sessions": {r.KillSessions.Add, 1},
		"lost login":    {r.Logout.Add, 1},
		"stale handles": {r.StaleHandles.Add, 0},
		"device error":  {r.Failures.Add, 0},
	} {
		r.fill(key, 8)
		r.Logins.Store(0)
		c.cause(1)
		if err := errors.Join(sign(t, key), crowd(t, key, 32)()); err != nil {
			t.Errorf("%s: %v", name, err)
		}
		wantCount(t, "logins after "+name, r.Logins.Load(), c.logins)
	}
}

func TestFaultsUnderLoadGiveGoodSignaturesOrOutages(t *testing.T) {
	r := newRig(t)
	_, first := r.key()
	_, second := r.key(sessions(1))
	causes := []func(int64) int64{r.KillSessions.Add, r.Logout.Add, r.StaleHandles.Add, r.Failures.Add}
	var group errgroup.Group
	for worker := range 12 {
		group.Go(func() error {
			for i := range 40 {
				if worker == 0 {
					causes[i%len(causes)](1)
				}
				if err := sign(t, []*hsm.Key{first, second}[worker%2]); err != nil && fault.CodeOf(err) != fault.TokenUnavailable {
					return err
				}
			}
			return nil
		})
	}
	must.Code(t, group.Wait(), "")
	r.Failures.Store(0)
	must.Code(t, errors.Join(sign(t, first), sign(t, second)), "")
	if n := r.OpenSessions.Load(); n > 9 {
		t.Errorf("%d sessions are open", n)
	}
}

func TestWrongSignatureIsCaughtAndDroppingHandlesFixesIt(t *testing.T) {
	r := newRig(t)
	r.Generate("other", provision.P256)
	_, key := r.key()
	r.BadSignatures.Store(1)
	must.Code(t, sign(t, key), fault.BadTokenSignature)
	r.fill(key, 4)
	r.Reassign.Store(1)
	r.StaleHandles.Add(1)
	must.Code(t, sign(t, key), fault.BadTokenSignature)
	key.DropHandles()
	r.fill(key, 4)
}

func TestRemovalAndReturn(t *testing.T) {
	r := newRig(t)
	r.InitFailures.Store(100)
	opened := r.Open()
	_, err := opened.Key(t.Context(), seal)
	must.Code(t, err, fault.TokenUnavailable)
	r.InitFailures.Store(0)
	key := must.Get(opened.Key(t.Context(), seal))
	r.fill(key, 8)

	r.Absent.Store(1)
	must.Code(t, crowd(t, key, 16)(), fault.TokenUnavailable)
	r.SlotShift.Store(7)
	r.Absent.Store(0)
	r.fill(key, 8)
}

func TestATokenMadeByAnotherProcessIsNoticed(t *testing.T) {
	tok := testtoken.New(t)
	late := tok.Open(func(c *hsm.Config) { c.URI = "pkcs11:token=late" })
	_, err := late.Key(t.Context(), seal)
	must.Code(t, err, fault.TokenUnavailable)
	must.Get(exec.Command("softhsm2-util", "--init-token", "--free", "--label", "late", "--pin", testtoken.PIN, "--so-pin", "officer").Output())
	_, err = late.Key(t.Context(), seal)
	must.Code(t, err, fault.KeyNotFound)
}

func TestSessionLimitShrinksThePool(t *testing.T) {
	r := newRig(t)
	r.SessionLimit.Store(3)
	r.Latency.Store(int64(time.Millisecond))
	opened, key := r.key(sessions(16))
	r.Hangs.Store(3)
	wait := crowd(t, key, 64)
	until(t, "the pool has shrunk", func() bool { return opened.Stats().Size == 3 && r.Hung.Load() == 3 })
	r.Release.Add(1)
	must.Code(t, wait(), "")

	_, err := r.Open().Key(t.Context(), seal) // the first pool has every session
	must.Code(t, err, fault.TokenUnavailable)
}

func TestHungCallsAreBoundedAndHoldUpNoOtherToken(t *testing.T) {
	r := newRig(t)
	neighbour := testtoken.New(t)
	neighbour.Generate("seal", provision.P256)
	elsewhere := must.Get(neighbour.Open().Key(t.Context(), seal))
	_, sameModule := r.key(func(c *hsm.Config) { c.URI = neighbour.URI })
	opened, key := r.key(sessions(2), timeout(time.Second))
	before := runtime.NumGoroutine()

	r.Hangs.Store(2)
	must.Code(t, crowd(t, key, 50)(), fault.TokenUnavailable)
	for range 200 {
		must.Code(t, sign(t, key), fault.TokenUnavailable)
	}
	if stats := opened.Stats(); stats != (hsm.Stats{Size: 2, InUse: 2, Hung: 2}) {
		t.Errorf("got %+v", stats)
	}
	until(t, "only the hung calls have goroutines", func() bool { return runtime.NumGoroutine() <= before+4 })
	must.Code(t, errors.Join(sign(t, sameModule), sign(t, elsewhere)), "")

	r.Release.Add(1)
	until(t, "the calls are back", func() bool { return opened.Stats().InUse == 0 })
	must.Code(t, sign(t, key), "")
}

func TestCancelledCallerLeavesAtOnceAndCloseDoesNotWaitForEver(t *testing.T) {
	r := newRig(t)
	opened, key := r.key(timeout(time.Second))
	r.Hangs.Store(1)
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error)
	go func() {
		_, err := key.SignStream(ctx, strings.NewReader("invoice"), crypto.SHA256)
		done <- err
	}()
	until(t, "the call hangs", func() bool { return r.Hung.Load() == 1 })
	cancel()
	if err := <-done; !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	must.Code(t, opened.Close(), fault.TokenUnavailable)
	r.Release.Add(1)
	until(t, "the session is closed", func() bool { return r.OpenSessions.Load() == 0 })
}

// TestProcessesStartTogether runs itself as children, since SoftHSM can fail one of several
// processes that open a token at the same moment.
func TestProcessesStartTogether(t *testing.T) {
	if uri := os.Getenv("TEST_CHILD_TOKEN"); uri != "" {
		opened := must.Get(hsm.Open((&testtoken.Token{Module: testtoken.SoftHSM(t), URI: uri}).Config()))
		defer opened.Close()
		must.Code(t, sign(t, must.Get(opened.Key(t.Context(), seal))), "")
		return
	}
	tok := testtoken.New(t)
	tok.Generate("seal", provision.P256)
	t.Setenv("TEST_CHILD_TOKEN", tok.URI)
	var group errgroup.Group
	for range 12 {
		group.Go(func() error {
			if out, err := exec.Command(os.Args[0], "-test.run", t.Name()).CombinedOutput(); err != nil {
				t.Errorf("%s", out)
			}
			return nil
		})
	}
	must.Code(t, group.Wait(), "")
}

func TestAProcessStoppedInItsTurnHoldsNobodyForGood(t *testing.T) {
	r := newRig(t)
	stopped := must.Get(os.Open(r.Shim.Module))
	defer stopped.Close()
	if err := syscall.Flock(int(stopped.Fd()), syscall.LOCK_EX); err != nil {
		t.Fatal(err)
	}
	_, key := r.key(sessions(4))
	r.fill(key, 4)

	if err := syscall.Flock(int(stopped.Fd()), syscall.LOCK_UN); err != nil {
		t.Fatal(err)
	}
	r.key()
	until(t, "the lock is free again", func() bool { return syscall.Flock(int(stopped.Fd()), syscall.LOCK_EX|syscall.LOCK_NB) == nil })
}
