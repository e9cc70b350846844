package s3

import (
	"context"
	"errors"
	"iter"
	"net/http/httptrace"
	"path"
	"strings"
	"sync/atomic"

	"github.com/minio/minio-go/v7"

	"github.com/signmill/signmill/internal/store"
)

const (
	pageSize = 1000

	// maxIdlePages bounds the pages in a row that bring nothing new. A few are normal: Amazon
	// returns empty ones while it skips delete markers.
	maxIdlePages = 500
)

var errEndlessListing = errors.New("its listing does not advance")

// List implements [store.Store]. It leaves out the empty objects that consoles make to stand for
// folders, and the objects of probes.
func (s *Store) List(ctx context.Context, prefix store.Ref, after string) iter.Seq2[store.Object, error] {
	return s.ListBy(ctx, prefix, after, pageSize)
}

// ListBy implements [store.Store].
func (s *Store) ListBy(ctx context.Context, prefix store.Ref, after string, page int) iter.Seq2[store.Object, error] {
	return func(yield func(store.Object, error) bool) {
		for info, err := range s.entries(ctx, prefix, minio.ListObjectsOptions{StartAfter: after, MaxKeys: page}) {
			if err != nil {
				yield(store.Object{}, err)
				return
			}
			isFolder := info.Size == 0 && strings.HasSuffix(info.Key, "/")
			if !isFolder && !yield(describe(store.Ref{Bucket: prefix.Bucket, Key: info.Key}, &info), nil) {
				return
			}
		}
	}
}

// entries yields a listing of objects or versions, and sees to it that the listing ends.
// Some stores repeat the key that a page was to start after, and some never move on from it.
func (s *Store) entries(ctx context.Context, prefix store.Ref, opts minio.ListObjectsOptions) iter.Seq2[minio.ObjectInfo, error] {
	return func(yield func(minio.ObjectInfo, error) bool) {
		b, err := s.bucket(ctx, prefix)
		if err != nil {
			yield(minio.ObjectInfo{}, err)
			return
		}
		// minio-go turns the pages itself, so the requests are counted as they go out.
		paging, stop := context.WithCancel(ctx)
		defer stop()
		var idlePages atomic.Int64
		paging = httptrace.WithClientTrace(paging, &httptrace.ClientTrace{WroteHeaders: func() {
			if idlePages.Add(1) > maxIdlePages {
				stop()
			}
		}})

		opts.Prefix, opts.Recursive, opts.FetchOwner = prefix.Key, true, new(false)
		var seen cycleDetector
		for info := range b.core.ListObjectsIter(paging, prefix.Bucket, opts) {
			err = info.Err
			position := info.Key + "\x00" + info.VersionID
			if err == nil && (info.Key <= opts.StartAfter || position == seen.last || !strings.HasPrefix(info.Key, prefix.Key)) {
				continue
			}
			if err == nil && seen.repeats(position) {
				err = errEndlessListing
			}
			if err != nil {
				break
			}
			idlePages.Store(0)
			if !isProbe(info.Key) && !yield(info, nil) {
				return
			}
		}
		if paging.Err() != nil { // minio-go ends a cancelled listing as if it were complete
			err = errEndlessListing
		}
		if err != nil {
			yield(minio.ObjectInfo{}, explain(ctx, prefix, err))
		}
	}
}

// isProbe reports whether a key is that of a probe which was not allowed to clean up.
func isProbe(key string) bool { return strings.HasPrefix(path.Base(key), probePrefix) }

// cycleDetector notices a sequence that goes round, in constant memory, by Brent's method: it
// keeps the value at each position that is a power of two. Comparing neighbours would not do,
// because some stores list a folder's keys out of order.
type cycleDetector struct {
	count      int64
	kept, last string
}

func (d *cycleDetector) repeats(value string) bool {
	if d.count > 0 && value == d.kept {
		return true
	}
	d.count++
	d.last = value
	if d.count&(d.count-1) == 0 {
		d.kept = value
	}
	return false
}

// AbortUploads implements [store.UploadCleaner], for multipart uploads.
func (s *Store) AbortUploads(ctx context.Context, ref store.Ref) (int, error) {
	b, err := s.bucket(ctx, ref)
	if err != nil {
		return 0, err
	}
	aborted, err := b.abortUploads(ctx, ref, func(u minio.ObjectMultipartInfo) bool { return ref.IsPrefix() || u.Key == ref.Key })
	if err != nil || ref.IsPrefix() {
		return aborted, err
	}
	probes, err := b.abortUploads(ctx, probesFor(ref), func(u minio.ObjectMultipartInfo) bool { return isProbe(u.Key) })
	return aborted + probes, err
}

func (b *bucket) abortUploads(ctx context.Context, prefix store.Ref, stale func(minio.ObjectMultipartInfo) bool) (int, error) {
	// Some stores lose their place in a listing whose marker is aborted, so the listing comes first.
	uploads, err := b.listUploads(ctx, prefix)
	if err != nil {
		return 0, explain(ctx, prefix, err)
	}
	aborted := 0
	for _, upload := range uploads {
		if !stale(upload) {
			continue
		}
		err := b.core.AbortMultipartUpload(ctx, prefix.Bucket, upload.Key, upload.UploadID)
		if err != nil && minio.ToErrorResponse(err).Code != minio.NoSuchUpload {
			return aborted, explain(ctx, prefix, err)
		}
		aborted++
	}
	return aborted, nil
}

func (b *bucket) listUploads(ctx context.Context, prefix store.Ref) ([]minio.ObjectMultipartInfo, error) {
	var uploads []minio.ObjectMultipartInfo
	var page minio.ListMultipartUploadsResult
	var seen cycleDetector
	for range maxIdlePages {
		var err error
		page, err = b.core.ListMultipartUploads(ctx, prefix.Bucket, prefix.Key, page.NextKeyMarker, page.NextUploadIDMarker, "", pageSize)
		if err != nil {
			return nil, err
		}
		uploads = append(uploads, page.Uploads...)
		if !page.IsTruncated {
			return uploads, nil
		}
		if seen.repeats(page.NextKeyMarker + "\x00" + page.NextUploadIDMarker) {
			break
		}
	}
	return nil, errEndlessListing
}
