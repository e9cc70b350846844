// Package s3 is the [store.Store] in Amazon S3 and the services that imitate it.
//
// Start with [New]. Those services differ in the guarantees that jobs rely on, and some ignore a
// condition in silence. So each bucket is probed before a write relies on it, and is then used in
// a way that is safe there, or refused; probe.go has the rules.
//
// The package drives minio-go's Core client, because the high-level calls drop If-None-Match
// from multipart uploads, allocate 528 MiB for a stream of unknown size, take a cut source
// for a finished one, and spend a request on every ReadAt.
package s3

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/signmill/signmill/internal/store"
)

// Store is the connection to the S3 services of a config. It is safe for concurrent use.
type Store struct {
	config   store.S3Config
	services map[string]*service // for the buckets that have settings of their own; "" is the rest
	buckets  sync.Map            // by name, a *cached[*bucket]
	buffers  store.Buffers
}

// New checks the config and returns a store. It makes no request, and reads no credentials yet.
func New(c store.S3Config) (*Store, error) {
	common, err := newService(c)
	if err != nil {
		return nil, err
	}
	s := &Store{config: c, services: map[string]*service{"": common}}
	for name := range c.Buckets {
		s.services[name], err = newService(c.For(name))
		if err != nil {
			return nil, fmt.Errorf("s3.buckets.%s: %w", name, err)
		}
	}
	return s, nil
}

func describe(ref store.Ref, info *minio.ObjectInfo) store.Object {
	object := store.Object{Ref: ref, Size: info.Size, ETag: info.ETag, Modified: info.LastModified}
	if len(info.UserMetadata) > 0 {
		object.Metadata = make(map[string]string, len(info.UserMetadata))
		for name, value := range info.UserMetadata {
			object.Metadata[strings.ToLower(name)] = value
		}
	}
	return object
}

// Stat implements [store.Store].
func (s *Store) Stat(ctx context.Context, ref store.Ref) (store.Object, error) {
	b, err := s.bucket(ctx, ref)
	if err != nil {
		return store.Object{}, err
	}
	return b.stat(ctx, ref)
}

func (b *bucket) stat(ctx context.Context, ref store.Ref) (store.Object, error) {
	info, err := b.core.StatObject(ctx, ref.Bucket, ref.Key, minio.StatObjectOptions{})
	if err != nil {
		return store.Object{}, explain(ctx, ref, err)
	}
	return describe(ref, &info), nil
}

// Delete implements [store.Store].
func (s *Store) Delete(ctx context.Context, ref store.Ref) error {
	b, err := s.bucket(ctx, ref)
	if err != nil {
		return err
	}
	return explain(ctx, ref, b.core.RemoveObject(ctx, ref.Bucket, ref.Key, minio.RemoveObjectOptions{}))
}

// PresignGet implements [store.Presigner].
func (s *Store) PresignGet(ctx context.Context, ref store.Ref, valid time.Duration) (string, error) {
	return s.presign(ctx, http.MethodGet, ref, valid)
}

// PresignPut implements [store.Presigner].
func (s *Store) PresignPut(ctx context.Context, ref store.Ref, valid time.Duration) (string, error) {
	return s.presign(ctx, http.MethodPut, ref, valid)
}

func (s *Store) presign(ctx context.Context, method string, ref store.Ref, valid time.Duration) (string, error) {
	b, err := s.bucket(ctx, ref)
	if err != nil {
		return "", err
	}
	client, err := b.presigner(b.region)
	if err != nil {
		return "", err
	}
	u, err := client.Presign(ctx, method, ref.Bucket, ref.Key, valid, nil)
	if err != nil {
		return "", explain(ctx, ref, err)
	}
	return u.String(), nil
}
