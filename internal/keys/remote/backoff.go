package remote

import (
	"sync"
	"time"

	"github.com/signmill/signmill/fault"
)

const (
	firstBackoff = time.Second
	maxBackoff   = 15 * time.Second
)

// backoff keeps a key out of service for a while after an outage, and for longer after each
// further one. Only a signature resets it: a service that finds a key but refuses to sign with it
// would otherwise get the waiting jobs again every second.
type backoff struct {
	mu     sync.Mutex
	err    error
	length time.Duration
	until  time.Time
}

// current returns the last failure, until it is time for another attempt.
func (b *backoff) current() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if time.Now().Before(b.until) {
		return b.err
	}
	return nil
}

// fail notes an error. One that concerns only its own request is not held against the key.
func (b *backoff) fail(err error) {
	if code := fault.CodeOf(err); code != fault.TokenUnavailable && code != fault.KeyNotFound {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if time.Now().Before(b.until) { // another call has met the same outage
		return
	}
	b.err = err
	b.length = min(max(2*b.length, firstBackoff), maxBackoff)
	b.until = time.Now().Add(b.length)
}

func (b *backoff) reset() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.length = 0
}
