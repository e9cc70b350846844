package hsm_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/pkcs11"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/hsm"
	"github.com/signmill/signmill/internal/p11/provision"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testtoken"
)

// source is a PIN source that a test can change, and that counts its uses.
type source struct {
	value atomic.Value
	asked atomic.Int64
}

func newSource(pin string) *source {
	s := &source{}
	s.value.Store(pin)
	return s
}

func (s *source) use(c *hsm.Config) {
	c.PIN = func(context.Context) (string, error) {
		s.asked.Add(1)
		return s.value.Load().(string), nil
	}
}

func logIn(t *testing.T, opened *hsm.Token) error {
	_, err := opened.Key(t.Context(), seal)
	return err
}

func TestARefusedPINIsNeverTriedAgain(t *testing.T) {
	for _, answer := range []int64{pkcs11.CKR_PIN_INCORRECT, pkcs11.CKR_GENERAL_ERROR} {
		r := newRig(t)
		r.WrongPINCode.Store(answer)
		pin := newSource("hunter2")
		for range 2 { // it is remembered past Close
			opened := r.Open(pin.use)
			var group sync.WaitGroup
			for range 16 {
				group.Go(func() {
					if f := fault.From(logIn(t, opened)); f == nil || f.Code != fault.WrongPIN || strings.Contains(f.Message+f.Hint, "hunter2") {
						t.Errorf("got %+v", f)
					}
				})
			}
			group.Wait()
			must.Code(t, opened.Close(), "")
		}
		wantCount(t, "failed logins", r.FailedLogins.Load(), 1)

		opened := r.Open(pin.use)
		for _, value := range []string{"hunter3", "hunter2", "hunter3"} {
			pin.value.Store(value)
			must.Code(t, logIn(t, opened), fault.WrongPIN)
		}
		wantCount(t, "failed logins", r.FailedLogins.Load(), 2)
		pin.value.Store(testtoken.PIN)
		must.Code(t, logIn(t, opened), "")
	}
}

func TestAPINChangedOnTheTokenCostsOneAttempt(t *testing.T) {
	r := newRig(t)
	_, key := r.key()
	r.fill(key, 8)
	r.RefusePIN.Store(1)
	r.KillSessions.Add(1)
	must.Code(t, sign(t, key), fault.WrongPIN)
	if crowd(t, key, 32)() == nil {
		t.Error("the key still signs")
	}
	wantCount(t, "failed logins", r.FailedLogins.Load(), 1)
}

func TestTheLastAttemptIsLeftToAPerson(t *testing.T) {
	r := newRig(t)
	r.LockAfter.Store(10) // as on a Luna
	for i := range 20 {
		must.Code(t, logIn(t, r.Open(newSource(fmt.Sprint("wrong", i)).use)), fault.WrongPIN)
	}
	wantCount(t, "failed logins", r.FailedLogins.Load(), 9)
}

func TestAHungLoginIsNotJoinedByASecond(t *testing.T) {
	r := newRig(t)
	opened := r.Open(newSource("wrong").use, timeout(time.Second))
	r.LoginHangs.Store(1)
	must.Code(t, logIn(t, opened), fault.TokenUnavailable)
	must.Code(t, logIn(t, opened), fault.TokenUnavailable)
	r.Release.Add(1)
	until(t, "the login is back", func() bool { return opened.Stats().InUse == 0 })
	must.Code(t, logIn(t, opened), fault.WrongPIN)
	wantCount(t, "failed logins", r.FailedLogins.Load(), 1)
}

func TestASourceThatFailsCostsNoAttempt(t *testing.T) {
	r := newRig(t)
	opened := r.Open(func(c *hsm.Config) {
		c.PIN = func(context.Context) (string, error) { return "", errors.New("the vault is sealed") }
	})
	must.Code(t, logIn(t, opened), fault.PINUnavailable)
	wantCount(t, "logins", r.Logins.Load(), 0)
}

func TestAnIdleLoginLapses(t *testing.T) {
	r := newRig(t)
	r.StickyLogin.Store(1)
	pin := newSource(testtoken.PIN)
	_, key := r.key(pin.use, func(c *hsm.Config) { c.Idle = 20 * time.Millisecond })
	r.fill(key, 4)
	until(t, "the sessions are closed", func() bool { return r.OpenSessions.Load() == 0 })
	asked := pin.asked.Load()
	must.Code(t, sign(t, key), "")
	wantCount(t, "times asked", pin.asked.Load(), asked+1)
}

func TestTwoOpensShareOneLogin(t *testing.T) {
	r := newRig(t)
	pin := newSource(testtoken.PIN)
	first, _ := r.key(pin.use)
	_, key := r.key(pin.use, func(c *hsm.Config) { c.URI += ";model=SoftHSM v2" })
	must.Code(t, first.Close(), "")
	must.Code(t, sign(t, key), "")
	wantCount(t, "times asked", pin.asked.Load(), 1)
}

// The shim is YubiKey-like here: sixteen sessions, and a login after each C_SignInit.
func TestAlwaysAuthenticate(t *testing.T) {
	r := newRig(t)
	r.SessionLimit.Store(16)
	r.Provision(func(p *provision.Token) error {
		_, err := p.Generate(t.Context(), provision.KeySpec{URI: "pkcs11:object=card", Type: provision.P256, AlwaysPIN: true})
		return err
	})
	pin := newSource(testtoken.PIN)
	key := must.Get(r.Open(pin.use, sessions(20)).Key(t.Context(), "pkcs11:object=card"))
	must.Code(t, crowd(t, key, 24)(), "")
	wantCount(t, "times asked", pin.asked.Load(), 1+24)

	pin.value.Store("wrong")
	must.Code(t, sign(t, key), fault.WrongPIN)
	must.Code(t, sign(t, key), fault.WrongPIN)
	wantCount(t, "failed logins", r.FailedLogins.Load(), 1)
	pin.value.Store(testtoken.PIN)
	must.Code(t, sign(t, key), "")
}

// Each member of the fleet has a shim of its own, and so shares no more than a process would.
func TestAFleetSpendsOneAttemptOnEachWrongPIN(t *testing.T) {
	tok := testtoken.New(t)
	tok.Generate("seal", provision.P256)
	var lock sync.Mutex
	marks := map[string]string{}
	guard := func(c *hsm.Config) {
		c.Guard = func(_ context.Context, token string, login func(string) string) error {
			lock.Lock()
			defer lock.Unlock()
			marks[token] = login(marks[token])
			return nil
		}
	}
	pin := newSource("wrong")
	var shims []*testtoken.Shim
	var fleet []*hsm.Token
	for range 3 {
		shim := must.Get(testtoken.BuildShim(t.TempDir()))
		shims = append(shims, shim)
		fleet = append(fleet, tok.Open(pin.use, guard, func(c *hsm.Config) { c.Module = shim.Module }))
	}
	for round, value := range []string{"wrong", "still wrong"} {
		pin.value.Store(value)
		var failed int64
		for i, member := range fleet {
			must.Code(t, logIn(t, member), fault.WrongPIN)
			must.Code(t, logIn(t, member), fault.WrongPIN)
			failed += shims[i].FailedLogins.Load()
		}
		wantCount(t, "failed logins", failed, int64(round+1))
	}
	pin.value.Store(testtoken.PIN)
	for i := range fleet {
		must.Code(t, logIn(t, fleet[len(fleet)-1-i]), "") // one that never tried goes first
	}
	for _, mark := range marks {
		if mark != "" {
			t.Error("the mark outlives a good login")
		}
	}
}

func TestAGuardThatFailsCostsNoAttempt(t *testing.T) {
	r := newRig(t)
	opened := r.Open(func(c *hsm.Config) {
		c.Guard = func(context.Context, string, func(string) string) error {
			return fault.New(fault.QueueUnavailable, "Redis is down")
		}
	})
	must.Code(t, logIn(t, opened), fault.QueueUnavailable)
	wantCount(t, "logins", r.Logins.Load(), 0)
}
