package p11

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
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

	parkTime = time.Minute // how long a pool stays shrunk after it met the token's session limit
)

// Config says how to reach a token. Package hsm documents the fields that its Config shares.
type Config struct {
	Module, SHA256, Parameters, URI string

	PIN      func(context.Context) (string, error)
	PINPad   bool
	UserType uint
	Guard    func(ctx context.Context, token string, login func(mark string) string) error

	Sessions      int
	Idle, Timeout time.Duration
	SingleUse     bool // close each session after one loan
}

// Pool lends the sessions of one token.
type Pool struct {
	config   Config
	uri      p11uri.URI
	module   *module
	id       string // random
	lastSlot atomic.Pointer[Slot]
	restart  atomic.Pointer[restartPlan] // nil unless the token has failed since its last signature

	// permits holds one value for each session that may be lent. A call that hangs keeps its
	// permit, which bounds the threads that a hung token can take.
	permits chan struct{}
	lent    sync.WaitGroup

	mu      sync.Mutex
	idle    []*Session
	inUse   int           // permits taken, those of hung calls included
	hung    int           // permits of calls that are past their timeout
	parked  int           // permits withheld because of the token's session limit
	stalled chan struct{} // closed while no permit can be expected back
	lapse   *time.Timer   // closes the idle sessions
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
	if config.UserType == pkcs11.CKU_CONTEXT_SPECIFIC {
		return nil, fault.New(fault.InvalidConfig, "token %s: user type 2 is for single operations, and names no user", uri).
			WithHint("leave the user type out, or give the vendor's number for the role")
	}
	config.Sessions = cmp.Or(config.Sessions, defaultSessions)
	config.Idle = cmp.Or(config.Idle, defaultIdle)
	config.Timeout = cmp.Or(config.Timeout, defaultTimeout)
	m, err := load(config.Module, config.SHA256, config.Parameters)
	if err != nil {
		return nil, err
	}
	p := &Pool{
		config:  config,
		uri:     uri.Token(),
		module:  m,
		id:      rand.Text(),
		permits: make(chan struct{}, config.Sessions),
		stalled: make(chan struct{}),
	}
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

// borrow lends an idle session or opens one. After a failure it first checks that an idle session
// is alive and forgets its handles, since sessions and handles tend to die together.
func (p *Pool) borrow(ctx context.Context, afterFailure bool) (*Session, error) {
	for {
		s, err := p.permit(ctx)
		if err != nil {
			return nil, err
		}
		if idle := p.takeIdle(); idle != nil {
			idle.ctx = ctx
			if !afterFailure {
				return idle, nil
			}
			clear(idle.handles)
			if idle.Call(idle.ping) == nil {
				return idle, nil
			}
			p.giveBack(idle, false)
			continue
		}
		err = s.watch(ctx, p.config.Timeout, s.open)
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

// park withholds the caller's permit for a while, which shrinks the pool to the token's session
// limit. It reports false if the pool has no other session for the caller to wait for.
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

// count changes p.hung or p.parked, and closes or replaces p.stalled to match.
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
		_ = s.watch(context.Background(), p.config.Timeout, s.close) // a dead session cannot be closed either
	}
	if s.running == nil {
		p.release(s, healthy)
		return
	}
	go func() {
		// The call counts as hung only once its timeout has passed: the caller may have left sooner.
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
		s.ctx = nil
		s.relied = false
		p.idle = append(p.idle, s)
	}
	p.inUse--
	p.lapse.Reset(p.config.Idle)
	p.permits <- struct{}{}
	p.lent.Done()
}

// expire closes the sessions of a pool that has been idle. The login ends with the last session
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
