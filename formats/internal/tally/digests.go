package tally

import (
	"context"
	"crypto"
	"io"
	"sync"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
)

// Digests returns a function that hashes a detached payload, reading it once for each hash
// however many signatures cover it. If payload is nil, the function says that it is missing.
func Digests(payload formats.Source) func(context.Context, crypto.Hash) ([]byte, error) {
	return DigestsOf(func(ctx context.Context, w io.Writer) error { return CopyPayload(ctx, w, payload) })
}

// CopyPayload writes a detached payload to w, or says that it is missing if it is nil.
func CopyPayload(ctx context.Context, w io.Writer, payload formats.Source) error {
	if payload == nil {
		return fault.New(fault.SourceNotFound, "the file is detached from its document, which was not given").
			WithHint("put the document beside it, or name the document as the payload")
	}
	_, err := io.Copy(w, Stream(ctx, payload))
	return err
}

// DigestsOf is [Digests] for content that a function writes.
func DigestsOf(write func(context.Context, io.Writer) error) func(context.Context, crypto.Hash) ([]byte, error) {
	var mu sync.Mutex
	done := map[crypto.Hash][]byte{}
	return func(ctx context.Context, hash crypto.Hash) ([]byte, error) {
		mu.Lock()
		defer mu.Unlock()
		if done[hash] == nil {
			h := hash.New()
			if err := write(ctx, h); err != nil {
				return nil, err
			}
			done[hash] = h.Sum(nil)
		}
		return done[hash], nil
	}
}
