package p11

import (
	"context"
	"crypto/rand"
	"fmt"
	"strings"
	"time"

	"github.com/miekg/pkcs11"

	"github.com/signmill/signmill/fault"
)

const (
	// pinPadTimeout is the least time that a person gets to type at a PIN pad.
	pinPadTimeout = 2 * time.Minute

	// unsureMark begins a guard's mark for a refusal that may have been a fault of the device.
	unsureMark = "unsure-"
)

// presentPIN gives the PIN to the token, unless it is known or suspected to be wrong.
func (s *Session) presentPIN(user uint) error {
	flags, err := s.checkAttemptsLeft()
	if err != nil {
		return err
	}
	a := loginAttempt{session: s, user: user, flagsBefore: flags}
	if s.usesPINPad() {
		// What is typed at the pad is unknown, so a refusal counts for the pool as a whole.
		a.record = s.login.pins.record(s.userType(), s.pool.id)
	} else {
		a.pin, err = s.pool.config.PIN(s.ctx)
		if err != nil {
			return fault.Or(fault.PINUnavailable, err)
		}
		a.record = s.login.pins.record(s.userType(), a.pin)
	}
	if a.record.refusal != nil {
		return s.wrongPIN(a.record.refusal)
	}
	if time.Now().Before(a.record.retryAt) {
		return s.loginFailed(a.record)
	}
	if s.pool.config.Guard == nil || s.usesPINPad() {
		return a.run()
	}
	return a.runGuarded()
}

// checkAttemptsLeft leaves a token's last attempt to a person, so that restarts cannot lock it.
// It returns the token's flags.
func (s *Session) checkAttemptsLeft() (uint, error) {
	var info pkcs11.TokenInfo
	err := s.Call(func() (err error) {
		defer s.pool.module.store.hold()()
		info, err = s.API.GetTokenInfo(s.Slot.ID)
		return err
	})
	switch {
	case err != nil:
		return 0, err
	case info.Flags&pkcs11.CKF_USER_PIN_LOCKED != 0:
		return 0, fault.New(fault.WrongPIN, "the PIN of token %s is locked", s.pool).WithHint("have its security officer unlock it")
	case info.Flags&pkcs11.CKF_USER_PIN_FINAL_TRY != 0:
		return 0, fault.New(fault.WrongPIN, "token %s has one PIN attempt left, which is not risked", s.pool).
			WithHint("log in once with the vendor's tool, which resets the count")
	}
	return info.Flags, nil
}

// A loginAttempt is one call of C_Login, which may use up one of the token's few attempts.
type loginAttempt struct {
	session     *Session
	user        uint
	pin         string // empty for a PIN pad
	record      *pinRecord
	flagsBefore uint // the token's
}

// runGuarded makes the attempt unless another process has had the PIN refused, and tells the
// others of a refusal.
func (a loginAttempt) runGuarded() error {
	s, history := a.session, a.session.login.pins
	name := s.Slot.identity()
	if s.userType() != pkcs11.CKU_USER { // each user has a PIN of its own
		name += fmt.Sprintf(" user %#x", s.userType())
	}
	outcome := error(fault.New(fault.Internal, "the guard of token %s did not run the login", s.pool))
	err := s.pool.config.Guard(s.ctx, name, func(mark string) string {
		outweighed := strings.HasPrefix(mark, unsureMark) && a.record.worked
		if mark != "" && !outweighed && history.suspects(mark, a.record) {
			outcome = fault.New(fault.WrongPIN, "token %s refused the PIN of another process, so it is not tried here", s.pool).
				WithHint("correct the PIN at its source; if that is done, clear the shared refusal")
			return mark
		}
		// A refusal is dropped once the PIN's source is corrected, and that may have happened while
		// this attempt, with the wrong value in hand, was waiting for its turn.
		if history.suspect == a.record && !a.pinIsCurrent() {
			outcome = fault.New(fault.PINUnavailable, "the PIN of token %s changed just before the login", s.pool)
			return mark
		}
		outcome = a.run()
		switch fault.CodeOf(outcome) {
		case "":
			return ""
		case fault.WrongPIN:
			mark = rand.Text()
			if mayRefusePIN(outcome) && !a.record.counted {
				mark = unsureMark + mark
			}
			history.suspects(mark, a.record)
		}
		return mark
	})
	if err != nil && fault.CodeOf(outcome) != fault.WrongPIN {
		return fault.Or(fault.PINUnavailable, err)
	}
	return outcome
}

func (a loginAttempt) pinIsCurrent() bool {
	pin, err := a.session.pool.config.PIN(a.session.ctx)
	return err == nil && pin == a.pin
}

// run calls C_Login. It waits out a cancelled context, since a refusal must reach the guard.
func (a loginAttempt) run() error {
	s, l := a.session, a.session.login
	timeout := s.pool.config.Timeout
	if s.usesPINPad() {
		timeout = max(timeout, pinPadTimeout)
	}
	return s.call(context.WithoutCancel(s.ctx), timeout, func() error {
		l.inside.Store(true)
		defer l.inside.Store(false)
		defer s.pool.module.store.hold()()
		if a.user != pkcs11.CKU_CONTEXT_SPECIFIC {
			l.epoch.Add(1) // before the call, so that nobody sees the new login under the old epoch
		}
		return a.conclude(s.API.Login(s.Handle, a.user, a.pin))
	})
}

// conclude records what the token's answer says of the PIN, and returns the error for it.
func (a loginAttempt) conclude(answer error) error {
	s, record := a.session, a.record
	if answer == nil {
		*record = pinRecord{worked: true}
	}
	switch {
	case a.user != pkcs11.CKU_CONTEXT_SPECIFIC && (answer == nil || is(answer, pkcs11.CKR_USER_ALREADY_LOGGED_IN)):
		s.login.done.Store(true)
		s.login.ours.Store(answer == nil)
		return nil
	case answer == nil, sessionDied(answer): // a dead session's PIN was never checked
		return answer
	case is(answer, pkcs11.CKR_USER_TYPE_INVALID):
		return fault.New(fault.InvalidConfig, "token %s has no user of type %#x: %w", s.pool, a.user, answer).
			WithHint("correct the user type, or leave it out to log in as the ordinary user")
	}
	record.counted = a.counted()
	if refusesPIN(answer) || record.counted || mayRefusePIN(answer) && !record.worked {
		record.refusal = answer
		return s.wrongPIN(answer)
	}
	record.backOff(answer)
	return s.loginFailed(record)
}

// counted reports whether the token has counted the attempt as a wrong PIN, whatever it answered.
func (a loginAttempt) counted() bool {
	const warnings = pkcs11.CKF_USER_PIN_COUNT_LOW | pkcs11.CKF_USER_PIN_FINAL_TRY | pkcs11.CKF_USER_PIN_LOCKED
	info, err := a.session.API.GetTokenInfo(a.session.Slot.ID)
	return err == nil && info.Flags&^a.flagsBefore&warnings != 0
}

func (s *Session) wrongPIN(answer error) error {
	refusal := fault.New(fault.WrongPIN, "token %s refused the PIN: %w", s.pool, answer)
	if s.usesPINPad() {
		return refusal.WithHint("restart or reload to be asked at the PIN pad again; a few failures lock a token")
	}
	return refusal.WithHint("correct the PIN at its source, where spaces count; this value is not tried again, since a few failures lock a token")
}

func (s *Session) loginFailed(record *pinRecord) error {
	return s.pool.unavailable("%w: %w", errLoginFailed, record.failure).
		WithHint("check the device and the PIN; the next attempt is at %s", record.retryAt.Format(time.TimeOnly))
}
