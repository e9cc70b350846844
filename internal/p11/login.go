package p11

import (
	"cmp"
	"sync/atomic"

	"github.com/miekg/pkcs11"

	"github.com/signmill/signmill/fault"
)

// login is the state that all pools of one token share, since PKCS#11 logs a whole process in.
type login struct {
	turn   chan struct{} // held from asking for a PIN until the token has answered
	epoch  atomic.Uint64 // changes whenever object handles may have changed
	inside atomic.Bool   // a C_Login has not returned, perhaps long after its turn ended

	done atomic.Bool // C_Login has succeeded, and nothing has shown that the login ended
	ours atomic.Bool // this package logged in, and not other code in the process, so it logs out

	// These two record that the token's own reports cannot be relied on.
	needed     atomic.Bool // it wants a login although it lacks CKF_LOGIN_REQUIRED
	falseState atomic.Bool // its sessions claim to be logged in when they are not, as NetHSM's do

	pins *pinHistory
}

func newLogin() *login { return &login{turn: make(chan struct{}, 1), pins: newPINHistory()} }

// Login logs the user in, if the token needs it, the pool has a way to, and it is not done yet.
func (s *Session) Login() error {
	if !s.canLogIn() || !s.needsLogin() {
		return nil
	}
	return s.logIn()
}

func (s *Session) needsLogin() bool { return s.Slot.RequiresLogin() || s.login.needed.Load() }

func (s *Session) canLogIn() bool { return s.pool.config.PIN != nil || s.usesPINPad() }

func (s *Session) usesPINPad() bool {
	return s.pool.config.PIN == nil && s.pool.config.PINPad && s.Slot.HasPINPad()
}

func (s *Session) userType() uint { return cmp.Or(s.pool.config.UserType, pkcs11.CKU_USER) }

func (s *Session) logIn() error {
	claimed, err := s.claimsLogin()
	if err != nil {
		return err
	}
	if !claimed || !s.login.done.Load() {
		err = s.inTurn(s.logInUnlessDone)
	}
	s.relied = true
	s.loginEpoch = s.login.epoch.Load()
	return err
}

// logInUnlessDone looks again, since another session may have logged in during the wait for the
// turn. A session's own claim is not enough: some tokens make it before any login.
func (s *Session) logInUnlessDone() error {
	claimed, err := s.claimsLogin()
	if err != nil || claimed && s.login.done.Load() {
		return err
	}
	if err := s.presentPIN(s.userType()); err != nil {
		return err
	}
	if claimed && s.login.ours.Load() { // a true claim gets CKR_USER_ALREADY_LOGGED_IN
		s.login.falseState.Store(true)
	}
	return nil
}

// findHidden is [Session.Find] for objects that a token may show only after a login.
func (s *Session) findHidden(t Template) ([]pkcs11.ObjectHandle, error) {
	if err := s.Login(); err != nil {
		return nil, err
	}
	found, err := s.Find(t)
	if err != nil || len(found) > 0 || !s.canLogIn() {
		return found, err
	}
	switch {
	case s.login.falseState.Load(): // the login may have ended unnoticed
		s.login.done.Store(false)
		err = s.logIn()
	case !s.needsLogin(): // the token may want a login without saying so
		err = s.logIn()
		if takesNoLogin(err) {
			return nil, nil
		}
	default:
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	found, err = s.Find(t)
	if len(found) > 0 {
		s.login.needed.Store(true)
	}
	return found, err
}

// confirmLogin returns an error if the login that this loan relied on may have ended since. A
// token then hides its keys without any error, which must not be reported as a missing key.
func (s *Session) confirmLogin() error {
	if !s.relied || !s.needsLogin() {
		return nil
	}
	claimed, err := s.claimsLogin()
	if err == nil && (!claimed || s.login.epoch.Load() != s.loginEpoch) {
		return errLoginEnded
	}
	return err
}

// noteLoggedOut makes the next attempt log in, whatever the token's flags and sessions say.
func (l *login) noteLoggedOut() {
	l.needed.Store(true)
	if l.falseState.Load() {
		l.done.Store(false)
	}
}

// Authorize gives the PIN for the one operation just begun, as CKA_ALWAYS_AUTHENTICATE asks.
func (s *Session) Authorize() error {
	if !s.canLogIn() {
		return s.NeedsPIN()
	}
	return s.inTurn(func() error { return s.presentPIN(pkcs11.CKU_CONTEXT_SPECIFIC) })
}

// NeedsPIN returns an error if the token wants a login and the pool has no way to log in.
func (s *Session) NeedsPIN() error {
	if s.canLogIn() || !s.Slot.RequiresLogin() {
		return nil
	}
	return fault.New(fault.InvalidConfig, "token %s needs a PIN, and has no source for one", s.pool).
		WithHint("name a file, an environment variable, a command or a prompt")
}

// claimsLogin reports whether the session's state is that of a logged-in user.
func (s *Session) claimsLogin() (bool, error) {
	var info pkcs11.SessionInfo
	err := s.Call(func() (err error) {
		info, err = s.API.GetSessionInfo(s.Handle)
		return err
	})
	if err != nil {
		return false, err
	}
	return info.State == pkcs11.CKS_RW_USER_FUNCTIONS || info.State == pkcs11.CKS_RO_USER_FUNCTIONS, nil
}

// inTurn runs f while no other session of this process is logging in to the token.
func (s *Session) inTurn(f func() error) error {
	select {
	case s.login.turn <- struct{}{}:
		defer func() { <-s.login.turn }()
	case <-s.ctx.Done():
		return s.pool.unavailable("%w", s.ctx.Err())
	}
	if s.login.inside.Load() {
		return s.pool.unavailable("an earlier login has not returned")
	}
	return f()
}
