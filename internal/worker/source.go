package worker

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/telemetry"
)

const (
	smallObject = 4 << 20  // read in one request, and held whole
	largeShare  = 32 << 20 // the buffers of one that is streamed
)

// source opens the version of the source that the job names, within the worker's memory budget.
func (t *try) source(ctx context.Context) (store.Reader, error) {
	src, err := t.read(ctx, t.plan.From, t.job.SourceVersion)
	if err != nil {
		return nil, err
	}
	share := min(3*src.Size()+128<<10, largeShare)
	if t.held > 0 {
		return src, nil
	} else if t.memory.TryAcquire(share) {
		t.held = share
		return src, nil
	}
	// Wait with empty hands.
	_ = src.Close()
	if err := t.reserve(ctx, share); err != nil {
		return nil, err
	}
	return t.read(ctx, t.plan.From, src.Object().ETag)
}

// read opens an object until the try ends.
func (t *try) read(ctx context.Context, ref store.Ref, etag string) (store.Reader, error) {
	defer telemetry.Stage(ctx, "read")()
	r, err := t.store.Open(ctx, ref, etag)
	if err == nil {
		t.open = append(t.open, r)
	}
	return r, err
}

func digest(r io.Reader) (string, error) {
	sum := sha256.New()
	_, err := io.Copy(sum, r)
	return hex.EncodeToString(sum.Sum(nil)), err
}

// prefixFiles is the set of objects under a prefix, as a pack's files.
type prefixFiles struct {
	store  store.Store
	prefix store.Ref
	etags  map[string]string
}

func (p *prefixFiles) List(ctx context.Context) (paths []string, err error) {
	p.etags = map[string]string{}
	for object, err := range p.store.List(ctx, p.prefix, "") {
		if err != nil {
			return nil, err
		}
		path := object.Ref.Key[len(p.prefix.Key):]
		paths, p.etags[path] = append(paths, path), object.ETag
	}
	return paths, nil
}

func (p *prefixFiles) Open(ctx context.Context, path string) (io.ReadCloser, error) {
	r, err := p.store.Open(ctx, p.prefix.Join(path), p.etags[path])
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return struct {
		io.Reader
		io.Closer
	}{formats.Stream(r), r}, nil
}
