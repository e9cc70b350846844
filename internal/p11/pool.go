package p11

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/miekg/pkcs11"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/p11/p11uri"
)

const (
	defaultSessions = 8
	defaultIdle     = 5 * time.Minute
	defaultTimeout  = 30 * time.Second

	attempts = 4
	backoff  = 10 * time.Millisecond // before the second attempt; it then triples
	parkTime = time.Minute           // how long a token's session limit is believed
)

// Config is that of package hsm, which documents the fields.
type Config struct {
	Module, SHA256, URI string
	PIN                 func(context.Context) (string, error)
	Sessions            int
	Idle, Timeout       time.Duration
	Guard               func(ctx context.Context, token string, login func(mark string) string) error

	Parameters string // for C_Initialize, in the manner of NSS and p11-kit
	SingleUse  bool   // close each session after one loan
}

// Pool lends the sessions of one token.
type Pool struct {
	config   Config
	uri      p11uri.URI
	module   *module
	lastSlot atomic.Pointer[Slot]

	// permits holds one value for each session that may be lent. A call that hangs keeps its
	// permit, which bounds the threads that a sick token can take.
	permits chan struct{}
	lent    sync.WaitGroup

	mu      sync.Mutex
	idle    []*Session
	inUse   int           // permits taken, those of hung calls included
	hung    int           // permits of calls past their time
	parked  int           // permits set aside at the token's session limit
	stalled chan struct{} // closed while no permit can be expected back
	lapse   *time.Timer
	closed  bool
}

// Open checks and loads the module. It does not touch the token, which may be absent.
func Open(config Config) (*Pool, error) {
	uri, err := p11uri.Parse(cmp.Or(config.URI, "pkcs11:"))
	if err != nil {
		return nil, err
	}
	if config.Sessions < 0 || config.Idle < 0 || config.Timeout < 0 {
		return nil, fault.New(fault.InvalidConfig, "token %s: sessions, idle time and timeout cannot be negative", uri)
	}
	config.Sessions = cmp.Or(config.Sessions, defaultSessions)
	config.Idle = cmp.Or(config.Idle, defaultIdle)
	config.Timeout = cmp.Or(config.Timeout, defaultTimeout)
	m, err := load(config.Module, config.SHA256, config.Parameters)
	if err != nil {
		return nil, err
	}
	p := &Pool{config: config, uri: uri.Token(), module: m, permits: make(chan struct{}, config.Sessions), stalled: make(chan struct{})}
	for range config.Sessions {
		p.permits <- struct{}{}
	}
	p.lapse = time.AfterFunc(config.Idle, p.expire)
	return p, nil
}

func (p *Pool) String() string { return p.uri.String() }

// SHA256 returns the module's digest, in hex.
func (p *Pool) SHA256() string { return p.module.sha256 }

// Stats returns how many sessions the pool may lend, has lent, and has lost to hung calls.
func (p *Pool) Stats() (size, inUse, hung int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.config.Sessions - p.parked, p.inUse, p.hung
}

// Do runs f with a session of its own. If f fails with an error that has no fault code, the
// session is replaced and f runs again, a few times: that one rule mends dead sessions, stale
// handles, lost logins and throttling. To stop it, f passes its error through [Pool.Explain].
func Do[T any](ctx context.Context, p *Pool, f func(*Session) (T, error)) (T, error) {
	var zero T
	for attempt, pause := 1, backoff; ; attempt, pause = attempt+1, 3*pause {
		s, err := p.borrow(ctx, attempt > 1)
		if err == nil {
			var result T
			result, err = f(s)
			if fault.CodeOf(err) == fault.KeyNotFound {
				err = cmp.Or(s.confirmLogin(), err)
			}
			stale := is(err, pkcs11.CKR_KEY_HANDLE_INVALID, pkcs11.CKR_OBJECT_HANDLE_INVALID)
			if stale {
				p.DropHandles()
			}
			// After other failures nobody knows whether an operation is still active.
			healthy := err == nil || stale || fault.CodeOf(err) == fault.KeyNotFound
			p.giveBack(s, healthy && !p.config.SingleUse)
			if err == nil {
				return result, nil
			}
		}
		if coded(err) || attempt == attempts {
			return zero, p.Explain(err)
		}
		select {
		case <-time.After(pause/2 + rand.N(pause)):
		case <-ctx.Done():
			return zero, p.unavailable("%w", ctx.Err())
		}
	}
}

// WithModule runs f, which needs no session, within the pool's timeout.
func (p *Pool) WithModule(ctx context.Context, f func(*pkcs11.Ctx) error) error {
	s, err := p.permit(ctx)
	if err != nil {
		return err
	}
	defer p.giveBack(s, false)
	locked := func() error {
		defer p.module.store.hold()()
		return f(s.API)
	}
	if err := s.watch(ctx, func() error { return p.module.use(locked) }); err != nil {
		return p.Explain(err)
	}
	return nil
}

// permit waits for the right to call the module, and returns a session that is not yet open.
func (p *Pool) permit(ctx context.Context) (*Session, error) {
	if err := ctx.Err(); err != nil {
		return nil, p.unavailable("%w", err)
	}
	p.mu.Lock()
	stalled := p.stalled
	p.mu.Unlock()
	select {
	case <-p.permits:
	case <-stalled:
		return nil, p.unavailable("all its sessions are held by calls that do not return")
	case <-ctx.Done():
		return nil, p.unavailable("%w", ctx.Err())
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		p.permits <- struct{}{}
		return nil, p.unavailable("it has been closed")
	}
	p.inUse++
	p.lent.Add(1)
	return &Session{API: p.module.api, pool: p, ctx: ctx}, nil
}

// borrow lends an idle session or opens one. After a failure it is wary, since sessions and
// handles tend to die together.
func (p *Pool) borrow(ctx context.Context, wary bool) (*Session, error) {
	for {
		s, err := p.permit(ctx)
		if err != nil {
			return nil, err
		}
		if idle := p.takeIdle(); idle != nil {
			idle.ctx = ctx
			if !wary {
				return idle, nil
			}
			clear(idle.handles)
			if idle.Call(idle.ping) == nil {
				return idle, nil
			}
			p.giveBack(idle, false)
			continue
		}
		err = s.watch(ctx, s.open)
		if err == nil {
			return s, nil
		}
		if !is(err, pkcs11.CKR_SESSION_COUNT) || !p.park() {
			p.giveBack(s, false)
			return nil, err
		}
	}
}

func (p *Pool) takeIdle() *Session {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.idle) == 0 {
		return nil
	}
	s := p.idle[len(p.idle)-1]
	p.idle = p.idle[:len(p.idle)-1]
	return s
}

// park shrinks the pool for a while by the caller's permit, if there is a session to wait for.
func (p *Pool) park() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.inUse == 1 && len(p.idle) == 0 || p.parked == p.config.Sessions-1 {
		return false
	}
	p.inUse--
	p.lent.Done()
	p.count(&p.parked, +1)
	time.AfterFunc(parkTime, p.unpark)
	return true
}

func (p *Pool) unpark() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.count(&p.parked, -1)
	p.permits <- struct{}{}
}

// count changes p.hung or p.parked, and keeps p.stalled true to them.
func (p *Pool) count(counter *int, change int) {
	if p.hung+p.parked == p.config.Sessions {
		p.stalled = make(chan struct{})
	}
	*counter += change
	if p.hung+p.parked == p.config.Sessions {
		close(p.stalled)
	}
}

// giveBack ends a loan. A session whose call is still running is closed when that returns.
func (p *Pool) giveBack(s *Session, healthy bool) {
	if !healthy && s.running == nil && s.login != nil {
		_ = s.watch(context.Background(), s.close) // a dead session cannot be closed either
	}
	if s.running == nil {
		p.release(s, healthy)
		return
	}
	go func() {
		// A caller that gave up early says nothing about the token.
		overdue := time.AfterFunc(time.Until(s.deadline), func() { p.countHung(+1) })
		<-s.running
		_ = s.close()
		if !overdue.Stop() {
			p.countHung(-1)
		}
		p.release(s, false)
	}()
}

func (p *Pool) countHung(change int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.count(&p.hung, change)
}

func (p *Pool) release(s *Session, keep bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if keep {
		s.ctx, s.relied = nil, false
		p.idle = append(p.idle, s)
	}
	p.inUse--
	p.lapse.Reset(p.config.Idle)
	p.permits <- struct{}{}
	p.lent.Done()
}

// expire closes the sessions of a pool that has lain idle. The login ends with the last session
// of the token, whichever pool has it.
func (p *Pool) expire() {
	for {
		if _, inUse, hung := p.Stats(); inUse > hung {
			return
		}
		s, err := p.permit(context.Background())
		if err != nil {
			return
		}
		idle := p.takeIdle()
		p.giveBack(cmp.Or(idle, s), false)
		if idle == nil {
			return
		}
	}
}

// Close waits for work in progress and closes the sessions. The last pool of a module finalizes
// it. If a call hangs, Close returns an error after the timeout and the rest follows when it can.
func (p *Pool) Close() error {
	p.mu.Lock()
	again := p.closed
	p.closed = true
	p.mu.Unlock()
	if again {
		return nil
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		p.lent.Wait()
		p.lapse.Stop()
		for s := p.takeIdle(); s != nil; s = p.takeIdle() {
			_ = s.close()
		}
		p.module.release()
	}()
	select {
	case <-done:
		return nil
	case <-time.After(p.config.Timeout):
		return p.Explain(errors.New("a call has not returned"))
	}
}
