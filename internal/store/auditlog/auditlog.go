// Package auditlog keeps an audit log under a prefix of a store.
package auditlog

import (
	"context"
	"iter"
	"path"
	"strings"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/internal/store"
)

// firstPage is how many names a listing starts with. Most of the log's listings stop at the first.
const firstPage = 10

type storage struct {
	store  store.Store
	prefix store.Ref
}

// New returns the storage under a prefix. A writer should first call [store.Store.Probe].
func New(s store.Store, prefix store.Ref) audit.Storage {
	return &storage{s, prefix.Join("")}
}

func (s *storage) Create(ctx context.Context, name string, data []byte) error {
	opts := store.CreateOptions{ContentType: "text/plain; charset=utf-8"}
	if IsDerived(s.prefix, s.prefix.Join(name)) || path.Ext(name) == ".tst" {
		opts.ContentType = "application/octet-stream"
	}
	return s.store.Put(ctx, s.prefix.Join(name), data, opts)
}

func (s *storage) Read(ctx context.Context, name string) ([]byte, error) {
	return s.store.Get(ctx, s.prefix.Join(name))
}

func (s *storage) List(ctx context.Context, folder, after string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		folder, after, seen := s.prefix.Join(folder+"/"), s.prefix.Key+after, 0
		pass := func(object store.Object, err error) bool {
			after, seen = object.Ref.Key, seen+1
			return yield(strings.TrimPrefix(after, s.prefix.Key), err) && err == nil
		}
		for object, err := range s.store.ListBy(ctx, folder, after, firstPage) {
			if !pass(object, err) {
				return
			}
			if seen == firstPage {
				s.store.List(ctx, folder, after)(pass)
				return
			}
		}
	}
}
