package p11

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"sync"
	"sync/atomic"

	"github.com/miekg/pkcs11"

	"github.com/signmill/signmill/fault"
)

// login is what all pools of one token share. Whether the process is logged in is not part of
// it: the token is asked, since it alone knows.
type login struct {
	turn   chan struct{} // held from asking for a PIN until the token has answered
	epoch  atomic.Uint64 // changes when object handles may have
	inside atomic.Bool   // a C_Login has not returned, perhaps long after its turn
	ours   atomic.Bool   // we logged in, and not other code in the process, so we log out

	salt    string
	refused sync.Map // fingerprint → the token's answer

	// mark is the latest refusal that a guard told of, and suspect the PIN that our source gave
	// at the time. Both are guarded by turn.
	mark    string
	suspect fingerprint
}

// fingerprint recognizes a PIN. It never leaves the process, nor does its salt.
type fingerprint [sha256.Size]byte

func newLogin() *login { return &login{turn: make(chan struct{}, 1), salt: rand.Text()} }

// Login logs the user in, unless the process is logged in already or the pool has no PIN.
func (s *Session) Login() error {
	if s.pool.config.PIN == nil {
		return nil
	}
	in, err := s.loggedIn()
	if !in && err == nil {
		err = s.inTurn(func() error {
			if in, err := s.loggedIn(); in || err != nil {
				return err
			}
			return s.present(pkcs11.CKU_USER)
		})
	}
	s.relied, s.loginEpoch = true, s.login.epoch.Load()
	return err
}

// confirmLogin returns an error if the login that a loan relied on may have been broken since.
// A token then hides its keys without any error, and that must not pass for a missing key.
func (s *Session) confirmLogin() error {
	if !s.relied || s.Slot.Flags&pkcs11.CKF_LOGIN_REQUIRED == 0 {
		return nil
	}
	in, err := s.loggedIn()
	if err == nil && (!in || s.login.epoch.Load() != s.loginEpoch) {
		return pkcs11.Error(pkcs11.CKR_USER_NOT_LOGGED_IN)
	}
	return err
}

// Authorize gives the PIN for the one operation just begun, as CKA_ALWAYS_AUTHENTICATE asks.
func (s *Session) Authorize() error {
	if s.pool.config.PIN == nil {
		return s.NeedsPIN()
	}
	return s.inTurn(func() error { return s.present(pkcs11.CKU_CONTEXT_SPECIFIC) })
}

// NeedsPIN returns an error if the token wants a login and the pool has no PIN.
func (s *Session) NeedsPIN() error {
	if s.pool.config.PIN != nil || s.Slot.Flags&pkcs11.CKF_LOGIN_REQUIRED == 0 {
		return nil
	}
	return fault.New(fault.InvalidConfig, "token %s needs a PIN, and has no source for one", s.pool).
		WithHint("name a file, an environment variable, a command or a prompt")
}

func (s *Session) loggedIn() (bool, error) {
	var info pkcs11.SessionInfo
	err := s.Call(func() (err error) {
		info, err = s.API.GetSessionInfo(s.Handle)
		return err
	})
	return err == nil && (info.State == pkcs11.CKS_RW_USER_FUNCTIONS || info.State == pkcs11.CKS_RO_USER_FUNCTIONS), err
}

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

// present asks for the PIN and gives it to the token, unless it is known or suspected to be wrong.
func (s *Session) present(user uint) error {
	if err := s.checkTries(); err != nil {
		return err
	}
	l, config := s.login, s.pool.config
	pin, err := config.PIN(s.ctx)
	if err != nil {
		return fault.Or(fault.PINUnavailable, err)
	}
	tried := fingerprint(sha256.Sum256([]byte(l.salt + pin)))
	if answer, refused := l.refused.Load(tried); refused {
		return s.wrongPIN(answer.(error))
	}
	if config.Guard == nil {
		return s.try(user, pin, tried)
	}
	outcome := error(fault.New(fault.Internal, "the guard of token %s did not run the login", s.pool))
	err = config.Guard(s.ctx, s.Slot.identity(), func(mark string) string {
		// Another process was refused. It shares our source, so what that gives now is taken
		// for the wrong PIN, and only a later value is worth a try.
		if mark != "" && (mark != l.mark || tried == l.suspect) {
			l.mark, l.suspect = mark, tried
			outcome = fault.New(fault.WrongPIN, "token %s refused the PIN of another process, so it is not tried here", s.pool).
				WithHint("correct the PIN at its source; if that is done, clear the shared refusal")
			return mark
		}
		outcome = s.try(user, pin, tried)
		switch {
		case outcome == nil:
			return ""
		case fault.CodeOf(outcome) == fault.WrongPIN:
			l.mark, l.suspect = rand.Text(), tried
			return l.mark
		default:
			return mark
		}
	})
	if err != nil && fault.CodeOf(outcome) != fault.WrongPIN {
		return fault.Or(fault.PINUnavailable, err)
	}
	return outcome
}

// checkTries leaves a token's last try to a person, so that restarts cannot lock it.
func (s *Session) checkTries() error {
	var info pkcs11.TokenInfo
	err := s.Call(func() (err error) {
		defer s.pool.module.store.hold()()
		info, err = s.API.GetTokenInfo(s.Slot.ID)
		return err
	})
	switch {
	case err != nil:
		return err
	case info.Flags&pkcs11.CKF_USER_PIN_LOCKED != 0:
		return fault.New(fault.WrongPIN, "the PIN of token %s is locked", s.pool).WithHint("have its security officer unlock it")
	case info.Flags&pkcs11.CKF_USER_PIN_FINAL_TRY != 0:
		return fault.New(fault.WrongPIN, "token %s has one PIN try left, which is not risked", s.pool).
			WithHint("log in once with the vendor's tool, which resets the count")
	}
	return nil
}

// try spends one of the token's tries. It waits out a cancelled context, since a refusal must
// reach the guard.
func (s *Session) try(user uint, pin string, tried fingerprint) error {
	l := s.login
	return s.call(context.WithoutCancel(s.ctx), func() error {
		l.inside.Store(true)
		defer l.inside.Store(false)
		defer s.pool.module.store.hold()()
		if user == pkcs11.CKU_USER {
			l.epoch.Add(1) // before the call, so that nobody sees the new login under the old epoch
		}
		err := s.API.Login(s.Handle, user, pin)
		switch {
		case refusesPIN(err):
			l.refused.Store(tried, err)
			return s.wrongPIN(err)
		case user == pkcs11.CKU_USER && (err == nil || is(err, pkcs11.CKR_USER_ALREADY_LOGGED_IN)):
			l.ours.Store(err == nil)
			return nil
		}
		return err
	})
}

func (s *Session) wrongPIN(answer error) error {
	return fault.New(fault.WrongPIN, "token %s refused the PIN: %w", s.pool, answer).
		WithHint("correct the PIN at its source, where spaces count; this value is not tried again, since a few failures lock a token")
}
