package p11

import (
	"context"
	"errors"
	"time"

	"github.com/miekg/pkcs11"
)

// Session is a session on loan from [Do]. API and Handle are for use inside [Session.Call].
type Session struct {
	API    *pkcs11.Ctx
	Handle pkcs11.SessionHandle
	Slot   Slot

	pool  *Pool
	login *login          // nil until the session is open
	ctx   context.Context // the borrower's

	relied     bool   // this loan has relied on a login
	loginEpoch uint64 // the login's epoch at that time

	running  chan error // not nil once a call has been given up on; it yields when that returns
	deadline time.Time  // of the latest call

	// Object handles are kept by session, because on AWS CloudHSM they belong to one.
	handles map[any]pkcs11.ObjectHandle
	epoch   uint64
}

// Call runs f, which calls the module, and waits no longer than the pool's timeout and the
// borrower's context allow. After an error f may still be running, so the caller must not touch
// what f writes.
func (s *Session) Call(f func() error) error { return s.call(s.ctx, s.pool.config.Timeout, f) }

func (s *Session) call(ctx context.Context, timeout time.Duration, f func() error) error {
	return s.watch(ctx, timeout, func() error {
		return s.pool.module.use(func() error {
			if !s.pool.module.owns(s) {
				return pkcs11.Error(pkcs11.CKR_SESSION_HANDLE_INVALID)
			}
			return f()
		})
	})
}

// watch runs f on a goroutine of its own, since a call into C cannot be interrupted.
func (s *Session) watch(ctx context.Context, timeout time.Duration, f func() error) error {
	if s.running != nil {
		return s.pool.unavailable("an earlier call has not returned")
	}
	s.deadline = time.Now().Add(timeout)
	timer := time.NewTimer(timeout)
	defer timer.Stop()
	done := make(chan error, 1)
	go func() { done <- f() }()
	select {
	case err := <-done:
		return err
	case <-timer.C:
		s.running = done
		return s.pool.unavailable("no answer in %v", timeout)
	case <-ctx.Done():
		s.running = done
		return s.pool.unavailable("%w", ctx.Err())
	}
}

func (s *Session) open() error {
	m := s.pool.module
	err := m.use(func() (err error) {
		defer m.store.hold()()
		s.Slot, err = s.pool.locate()
		if err != nil {
			return err
		}
		// AWS CloudHSM has no read-only sessions, and trust stores have no others.
		s.Handle, err = s.API.OpenSession(s.Slot.ID, pkcs11.CKF_SERIAL_SESSION|pkcs11.CKF_RW_SESSION)
		if is(err, pkcs11.CKR_TOKEN_WRITE_PROTECTED) {
			s.Handle, err = s.API.OpenSession(s.Slot.ID, pkcs11.CKF_SERIAL_SESSION)
		}
		if err != nil {
			return err
		}
		m.mu.Lock()
		defer m.mu.Unlock()
		token := s.Slot.identity()
		if m.logins[token] == nil {
			m.logins[token] = newLogin()
		}
		s.login = m.logins[token]
		m.owners[s.Handle] = s
		return nil
	})
	if errors.Is(err, errAbsent) {
		m.rescan()
	}
	return err
}

// close ends the session, and logs out if it is the token's last. PKCS#11 says that closing the
// last session logs out by itself, but not every module does so.
func (s *Session) close() error {
	m := s.pool.module
	m.calls.RLock()
	defer m.calls.RUnlock()
	m.mu.Lock()
	if m.owners[s.Handle] != s {
		m.mu.Unlock()
		return nil
	}
	delete(m.owners, s.Handle)
	last := true
	for _, other := range m.owners {
		last = last && other.login != s.login
	}
	m.mu.Unlock()
	if last {
		s.login.done.Store(false)
		if s.login.ours.Swap(false) {
			_ = s.API.Logout(s.Handle) // it fails if the login is gone already
		}
	}
	return s.API.CloseSession(s.Handle)
}

func (s *Session) ping() error {
	_, err := s.API.GetSessionInfo(s.Handle)
	return err
}

// Cached returns the handle that find gave for key in this session, unless a login or
// [Pool.DropHandles] has happened since.
func (s *Session) Cached(key any, find func() (pkcs11.ObjectHandle, error)) (pkcs11.ObjectHandle, error) {
	if epoch := s.login.epoch.Load(); s.handles == nil || s.epoch != epoch {
		s.handles = map[any]pkcs11.ObjectHandle{}
		s.epoch = epoch
	}
	if handle, ok := s.handles[key]; ok {
		return handle, nil
	}
	handle, err := find()
	if err == nil {
		s.handles[key] = handle
	}
	return handle, err
}

// DropHandles makes every session of the token look its objects up again.
func (p *Pool) DropHandles() {
	if slot := p.lastSlot.Load(); slot != nil {
		p.module.mu.Lock()
		defer p.module.mu.Unlock()
		if login := p.module.logins[slot.identity()]; login != nil {
			login.epoch.Add(1)
		}
	}
}
