package hsm_test

import (
	"context"
	"os"
	"path/filepath"
	"testing"

	"github.com/miekg/pkcs11"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/hsm"
	"github.com/signmill/signmill/internal/p11/provision"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testtoken"
)

func pinPad(c *hsm.Config) {
	c.PIN = nil
	c.PINPad = true
}

// sharedGuard returns a guard that keeps its marks in a map, and the map.
func sharedGuard() (func(*hsm.Config), map[string]string) {
	marks := map[string]string{}
	return func(c *hsm.Config) {
		c.Guard = func(_ context.Context, token string, login func(string) string) error {
			marks[token] = login(marks[token])
			return nil
		}
	}, marks
}

func TestATokenThatNeedsNoLoginGetsNone(t *testing.T) {
	r := newRig(t)
	r.NoLogin.Store(1)
	opened, key := r.key()
	must.Code(t, sign(t, key), "")
	wantCount(t, "logins", r.Logins.Load(), 0)
	_, err := opened.Key(t.Context(), "pkcs11:object=misspelt")
	must.Code(t, err, fault.KeyNotFound)
	must.Code(t, sign(t, key), "")
}

func TestATokenThatHidesItsNeedOfALoginGetsOne(t *testing.T) {
	r := newRig(t)
	r.HidesLoginFlag.Store(1)
	_, key := r.key()
	r.Logout.Add(1)
	must.Code(t, sign(t, key), "")
	wantCount(t, "logins", r.Logins.Load(), 2)
}

func TestASessionsClaimToBeLoggedInIsNotTrusted(t *testing.T) {
	r := newRig(t)
	r.ClaimsLogin.Store(1)
	_, key := r.key()
	r.fill(key, 4)
	wantCount(t, "logins", r.Logins.Load(), 1)
	r.Logout.Add(1)
	must.Code(t, sign(t, key), "")
	wantCount(t, "logins", r.Logins.Load(), 2)
}

func TestPINPad(t *testing.T) {
	r := newRig(t)
	must.Code(t, logIn(t, r.Open(pinPad)), fault.InvalidConfig) // this token has none
	r.PINPad.Store(1)
	r.RefusePIN.Store(1)
	mistyped := r.Open(pinPad)
	must.Code(t, logIn(t, mistyped), fault.WrongPIN)
	r.RefusePIN.Store(0)
	must.Code(t, logIn(t, mistyped), fault.WrongPIN)
	wantCount(t, "logins", r.Logins.Load(), 1)

	_, key := r.key(pinPad) // as after a reload
	must.Code(t, sign(t, key), "")
}

func TestAVendorsUserType(t *testing.T) {
	const cryptoUser = 0x80000001
	r := newRig(t)
	asCryptoUser := func(c *hsm.Config) { c.UserType = cryptoUser }
	must.Code(t, logIn(t, r.Open(asCryptoUser)), fault.InvalidConfig)

	r.UserType.Store(cryptoUser)
	guard, _ := sharedGuard()
	must.Code(t, logIn(t, r.Open(guard)), fault.WrongPIN)
	_, key := r.key(guard, asCryptoUser) // the other user's refusal does not count against this one
	must.Code(t, sign(t, key), "")
	wantCount(t, "failed logins", r.FailedLogins.Load(), 1)
}

func TestAnAmbiguousErrorDoesNotCondemnAPINThatHasWorked(t *testing.T) {
	r := newRig(t)
	guard, marks := sharedGuard()
	_, key := r.key(guard)
	r.LoginCode.Store(pkcs11.CKR_GENERAL_ERROR)
	r.KillSessions.Add(1)
	must.Code(t, sign(t, key), fault.TokenUnavailable)

	// A process that starts during the outage cannot know that the PIN is right, and leaves a mark.
	newcomer := must.Get(testtoken.BuildShim(t.TempDir()))
	newcomer.LoginCode.Store(pkcs11.CKR_GENERAL_ERROR)
	must.Code(t, logIn(t, r.Open(guard, func(c *hsm.Config) { c.Module = newcomer.Module })), fault.WrongPIN)

	r.LoginCode.Store(0)
	until(t, "the key signs again", func() bool { return sign(t, key) == nil })
	for _, mark := range marks {
		if mark != "" {
			t.Error("the mark outlives a good login")
		}
	}
}

func TestAFailedLoginBacksOff(t *testing.T) {
	r := newRig(t)
	r.WrongPINCode.Store(pkcs11.CKR_FUNCTION_FAILED)
	pin := newSource("wrong")
	opened := r.Open(pin.use)
	for range 3 {
		must.Code(t, logIn(t, opened), fault.TokenUnavailable)
	}
	wantCount(t, "failed logins", r.FailedLogins.Load(), 1)
	pin.value.Store(testtoken.PIN) // a new value need not wait
	must.Code(t, logIn(t, opened), "")
}

func TestAnAttemptThatTheTokenCountedIsAWrongPIN(t *testing.T) {
	r := newRig(t)
	r.WrongPINCode.Store(pkcs11.CKR_FUNCTION_FAILED)
	r.CountsWrongPINs.Store(1)
	must.Code(t, logIn(t, r.Open(newSource("wrong").use)), fault.WrongPIN)
}

func TestAModuleThatKeepsFailingIsRestarted(t *testing.T) {
	r := newRig(t)
	_, key := r.key()
	r.fill(key, 4)
	r.Initializations.Store(0)
	r.Failures.Store(4) // a single failed signature is no reason
	must.Code(t, sign(t, key), fault.TokenUnavailable)
	must.Code(t, sign(t, key), "")
	wantCount(t, "restarts", r.Initializations.Load(), 0)

	r.Disconnect.Add(1)
	must.Code(t, sign(t, key), fault.TokenUnavailable)
	until(t, "the key signs again", func() bool { return sign(t, key) == nil })
	wantCount(t, "restarts", r.Initializations.Load(), 1)
}

// SoftHSM2 keeps its sessions when its folder is gone, and finds no objects in them.
func TestAVanishedTokenIsAnOutageAndNoMissingKey(t *testing.T) {
	tok := testtoken.New(t)
	tok.Generate("seal", provision.P256)
	opened := tok.Open()
	key := must.Get(opened.Key(t.Context(), seal))
	must.Code(t, sign(t, key), "")

	tokens := filepath.Join(filepath.Dir(os.Getenv("SOFTHSM2_CONF")), "tokens")
	must.Succeed(t, os.Rename(tokens, tokens+".away"))
	must.Code(t, sign(t, key), fault.TokenUnavailable)
	_, err := opened.Key(t.Context(), seal)
	must.Code(t, err, fault.TokenUnavailable)

	must.Succeed(t, os.Rename(tokens+".away", tokens))
	until(t, "the key signs again", func() bool { return sign(t, key) == nil })
	_, err = opened.Key(t.Context(), "pkcs11:object=other")
	must.Code(t, err, fault.KeyNotFound)
}
