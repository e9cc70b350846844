package stores

import (
	"context"
	"iter"

	"github.com/signmill/signmill/internal/store"
)

// refusal is a store, and a writer, that answers everything with one error.
type refusal struct{ err error }

func (r refusal) Open(context.Context, store.Ref, string) (store.Reader, error)     { return nil, r.err }
func (r refusal) Get(context.Context, store.Ref) ([]byte, error)                    { return nil, r.err }
func (r refusal) Stat(context.Context, store.Ref) (store.Object, error)             { return store.Object{}, r.err }
func (r refusal) Put(context.Context, store.Ref, []byte, store.CreateOptions) error { return r.err }
func (r refusal) Delete(context.Context, store.Ref) error                           { return r.err }
func (r refusal) Check(context.Context, store.Ref) error                            { return r.err }
func (r refusal) Probe(context.Context, store.Ref) error                            { return r.err }

func (r refusal) List(context.Context, store.Ref, string) iter.Seq2[store.Object, error] {
	return func(yield func(store.Object, error) bool) { yield(store.Object{}, r.err) }
}

func (r refusal) ListBy(ctx context.Context, prefix store.Ref, after string, _ int) iter.Seq2[store.Object, error] {
	return r.List(ctx, prefix, after)
}

func (r refusal) Create(context.Context, store.Ref, store.CreateOptions) store.Writer { return r }
func (r refusal) Write([]byte) (int, error)                                           { return 0, r.err }
func (r refusal) Commit() error                                                       { return r.err }
func (r refusal) ETag() string                                                        { return "" }
func (r refusal) Abort()                                                              {}
