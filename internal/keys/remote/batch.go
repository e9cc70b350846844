package remote

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/keys"
	"github.com/signmill/signmill/signing"
)

// A batch that is not full is sent once no digest has joined it for quietTime, or after maxLinger.
const (
	quietTime = 100 * time.Millisecond
	maxLinger = time.Second
)

// request is one job's wish for a signature. Closing done publishes the outcome.
type request struct {
	ctx       context.Context
	digest    []byte
	signature []byte
	err       error
	done      chan struct{}
}

// batch is the requests of one call. For most services it is full with the first.
type batch struct {
	algorithm signing.Algorithm
	full      chan struct{}

	// These are guarded by the key's mutex while the batch is open.
	requests []*request
	joined   time.Time // when the last request came
}

// enqueue adds a request to the open batch, or starts one.
func (k *key) enqueue(algorithm signing.Algorithm, r *request) {
	k.mu.Lock()
	defer k.mu.Unlock()
	b := k.open[algorithm]
	if b == nil {
		b = &batch{algorithm: algorithm, full: make(chan struct{})}
		k.open[algorithm] = b
		go k.send(b)
	}
	b.requests = append(b.requests, r)
	b.joined = time.Now()
	if len(b.requests) == k.batchSize {
		delete(k.open, algorithm)
		close(b.full)
	}
}

// send waits for a free call, during which the batch goes on filling, and answers each request.
// It belongs to no job, so one job's cancellation does not fail the others.
func (k *key) send(b *batch) {
	p := k.provider
	p.calls <- struct{}{}
	defer func() { <-p.calls }()
	k.linger(b)

	size := int64(len(b.requests))
	p.signing.Add(size)
	err := k.sign(p.client.Context(), b)
	p.signing.Add(-size)
	for _, r := range b.requests {
		r.err = err
		close(r.done)
	}
}

// linger waits while jobs keep arriving, and then closes the batch.
func (k *key) linger(b *batch) {
	deadline := time.Now().Add(maxLinger)
	for {
		k.mu.Lock()
		wait := min(time.Until(b.joined.Add(quietTime)), time.Until(deadline))
		if wait <= 0 && k.open[b.algorithm] == b {
			delete(k.open, b.algorithm)
		}
		k.mu.Unlock()
		if wait <= 0 {
			return
		}
		select {
		case <-b.full:
			return
		case <-time.After(wait):
		}
	}
}

// sign makes the batch's call, and makes it again for as long as the service throttles it briefly.
func (k *key) sign(ctx context.Context, b *batch) error {
	pacer := k.provider.pacer
	began := time.Now()
	for {
		// Signatures are billed, so none is made for a job that has gone.
		b.requests = slices.DeleteFunc(b.requests, func(r *request) bool { return r.ctx.Err() != nil })
		if len(b.requests) == 0 {
			return nil
		}
		// Batches that queued up behind a failed call do not each wait for the same timeout.
		if err := pacer.wait(ctx, len(b.requests), k.failures.current); err != nil {
			return fault.Or(fault.TokenUnavailable, err)
		}
		sent := time.Now()
		err := k.call(ctx, b)
		throttled, isThrottled := errors.AsType[keys.Throttled](err)
		switch {
		case err == nil:
			pacer.succeeded(sent)
			k.failures.reset()
			return nil
		case !isThrottled:
			k.failures.fail(err)
			return err
		}
		pacer.throttled(ctx, sent, throttled.RetryAfter)
		if time.Since(began) > maxWait {
			return err
		}
	}
}

func (k *key) call(ctx context.Context, b *batch) error {
	digests := make([][]byte, len(b.requests))
	for i, r := range b.requests {
		digests[i] = r.digest
	}
	signatures, err := k.found.Sign(ctx, b.algorithm, digests)
	if err != nil {
		return err
	}
	if len(signatures) != len(digests) {
		return fault.New(fault.BadTokenSignature, "%s answered %d digests with %d signatures", k.provider.client.Service, len(digests), len(signatures))
	}
	for i, r := range b.requests {
		r.signature = signatures[i]
	}
	return nil
}
