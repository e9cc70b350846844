package worker

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"io"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/telemetry"
)

const (
	smallObject = 4 << 20  // read in one request, and held whole
	largeShare  = 32 << 20 // the buffers of one that is streamed
)

// shareFor returns the memory that work on a document of this size takes.
func shareFor(size int64) int64 { return min(3*size+128<<10, largeShare) }

// source opens the version of the source that the job names, within the worker's memory budget.
func (a *attempt) source(ctx context.Context) (store.Reader, error) {
	src, err := a.read(ctx, a.plan.From, a.job.SourceVersion)
	if err != nil {
		return nil, err
	}
	share := shareFor(src.Size())
	if a.held > 0 {
		return src, nil
	}
	if a.memory.tryAcquire(a.job.Priority, share) {
		a.held = share
		return src, nil
	}
	// Close the reader before waiting for memory, or waiting jobs would hold buffers and connections.
	_ = src.Close()
	if err := a.reserve(ctx, share); err != nil {
		return nil, err
	}
	return a.read(ctx, a.plan.From, src.Object().ETag)
}

// read opens an object until the attempt ends.
func (a *attempt) read(ctx context.Context, ref store.Ref, etag string) (store.Reader, error) {
	defer telemetry.Stage(ctx, "read")()
	r, err := a.store.Open(ctx, ref, etag)
	if err == nil {
		a.open = append(a.open, r)
	}
	return r, err
}

func digest(r io.Reader) (string, error) {
	sum := sha256.New()
	_, err := io.Copy(sum, r)
	return hex.EncodeToString(sum.Sum(nil)), err
}

// prefixFiles is the set of objects under a prefix, for a format that signs them as one.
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
		paths = append(paths, path)
		p.etags[path] = object.ETag
	}
	if p.prefix.IsFile() && len(paths) > 0 {
		return paths, p.refuseLinks(ctx)
	}
	return paths, nil
}

// refuseLinks fails for a folder with a link or a device in it, as a verifier of that folder does.
// The store follows a link to a file, and leaves out devices and links to folders.
func (p *prefixFiles) refuseLinks(ctx context.Context) error {
	_, err := catalog.Dir(p.prefix.Path()).List(ctx)
	if fault.CodeOf(err) == fault.SourceNotFound { // which the store has just listed
		return fault.New(fault.StoreUnavailable, "%v", err)
	}
	return err
}

func (p *prefixFiles) Open(ctx context.Context, path string) (io.ReadCloser, error) {
	r, err := p.store.Open(ctx, p.prefix.Join(path), p.etags[path])
	if err != nil {
		return nil, err
	}
	return struct {
		io.Reader
		io.Closer
	}{formats.Stream(r), r}, nil
}
