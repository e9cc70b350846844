// Package stores opens the store that a config describes: its folders and its S3 service as one.
package stores

import (
	"context"
	"iter"
	"os"
	"slices"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/auditlog"
	"github.com/signmill/signmill/internal/store/dir"
	"github.com/signmill/signmill/internal/store/s3"
)

// router passes each call to the back end that holds its ref.
type router struct {
	folders *dir.Store
	s3      store.Store // nil in an installation that has no S3

	log       store.Ref
	retention time.Duration // of everything that is written under log
}

// Open checks the config's settings for storage and returns the store. It makes no request.
//
// If neither the config nor the environment mentions S3, no S3 client is made, and so no job can
// make one look for credentials.
func Open(cfg *config.Config) (store.Store, error) {
	r := &router{folders: dir.New(cfg.NamedFolders())}
	if log, err := cfg.LogFolder(); err == nil {
		r.log, r.retention = log, cfg.Audit.ObjectLock
	}
	isSet := func(name string) bool { return os.Getenv(name) != "" }
	if !cfg.UsesS3() && !slices.ContainsFunc([]string{"AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3", "AWS_ACCESS_KEY_ID", "AWS_PROFILE"}, isSet) {
		return r, nil
	}
	service, err := s3.New(cfg.S3)
	if err != nil {
		return nil, err
	}
	r.s3 = service
	return r, nil
}

// Reload makes a store from [Open] reach the folders that a newer config names, and no others.
func Reload(s store.Store, cfg *config.Config) {
	if r, ok := s.(*router); ok {
		r.folders.SetFolders(cfg.NamedFolders())
	}
}

func (r *router) backend(ref store.Ref) store.Store {
	switch {
	case ref.IsFile():
		return r.folders
	case r.s3 == nil:
		return refusal{fault.New(fault.InvalidRequest, "%s: this installation has no S3", ref).
			WithHint("name a file:/// path, or add an s3 section to the config and restart")}
	}
	return r.s3
}

func (r *router) Open(ctx context.Context, ref store.Ref, etag string) (store.Reader, error) {
	return r.backend(ref).Open(ctx, ref, etag)
}

func (r *router) Get(ctx context.Context, ref store.Ref) ([]byte, error) {
	return r.backend(ref).Get(ctx, ref)
}

func (r *router) Stat(ctx context.Context, ref store.Ref) (store.Object, error) {
	return r.backend(ref).Stat(ctx, ref)
}

func (r *router) List(ctx context.Context, prefix store.Ref, after string) iter.Seq2[store.Object, error] {
	return r.backend(prefix).List(ctx, prefix, after)
}

func (r *router) ListBy(ctx context.Context, prefix store.Ref, after string, page int) iter.Seq2[store.Object, error] {
	return r.backend(prefix).ListBy(ctx, prefix, after, page)
}

func (r *router) Create(ctx context.Context, ref store.Ref, opts store.CreateOptions) store.Writer {
	return r.backend(ref).Create(ctx, ref, r.adjust(ref, opts))
}

func (r *router) Put(ctx context.Context, ref store.Ref, data []byte, opts store.CreateOptions) error {
	return r.backend(ref).Put(ctx, ref, data, r.adjust(ref, opts))
}

// adjust fits a write's options to where it goes.
func (r *router) adjust(ref store.Ref, opts store.CreateOptions) store.CreateOptions {
	if opts.StartsWith != nil && opts.StartsWith.Ref.IsFile() {
		opts.StartsWith = nil
	}
	if opts.Inherit != nil && opts.Inherit.Ref.IsFile() {
		opts.Inherit = nil
	}
	// Locking here covers all that lies beside the log's segments, such as the revoked keys.
	if r.retention > 0 && r.log.Holds(ref) && !auditlog.IsDerived(r.log, ref) {
		opts.RetainUntil = time.Now().Add(r.retention)
	}
	return opts
}

func (r *router) Delete(ctx context.Context, ref store.Ref) error {
	return r.backend(ref).Delete(ctx, ref)
}

func (r *router) Check(ctx context.Context, ref store.Ref) error {
	return r.backend(ref).Check(ctx, ref)
}

func (r *router) Probe(ctx context.Context, prefix store.Ref) error {
	return r.backend(prefix).Probe(ctx, prefix)
}

func (r *router) PresignGet(ctx context.Context, ref store.Ref, valid time.Duration) (string, error) {
	return store.PresignGet(ctx, r.backend(ref), ref, valid)
}

func (r *router) PresignPut(ctx context.Context, ref store.Ref, valid time.Duration) (string, error) {
	return store.PresignPut(ctx, r.backend(ref), ref, valid)
}

func (r *router) AbortUploads(ctx context.Context, ref store.Ref) (int, error) {
	return store.AbortUploads(ctx, r.backend(ref), ref)
}

func (r *router) InTransit() int { return store.InTransit(r.s3) }

func (r *router) Sweep(ctx context.Context) error { return r.folders.Sweep(ctx) }

func (r *router) Alterations(ctx context.Context, prefix store.Ref) iter.Seq2[store.Alteration, error] {
	return store.Alterations(ctx, r.backend(prefix), prefix)
}
