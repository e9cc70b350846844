package s3

import (
	"context"

	"github.com/minio/minio-go/v7"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
)

// Probe implements [store.Store].
func (s *Store) Probe(ctx context.Context, prefix store.Ref) error {
	b, err := s.bucket(ctx, prefix)
	if err != nil {
		return err
	}
	found, err := b.probeBasics(ctx, prefix.Join(""))
	if err != nil {
		return err
	}
	b.basics.set(found, found.createOnly)
	if !found.createOnly && !b.checkThenWrite {
		return unsafeBucket(prefix, "If-None-Match")
	}
	return nil
}

func unsafeBucket(ref store.Ref, header string) error {
	return fault.New(fault.InvalidConfig, "%s: the store ignores %s or refuses it, so it lets one writer replace another's object", ref, header).
		WithHint("use a bucket with conditional writes, and check that no proxy drops the header. "+
			"For outputs, but never the log, s3.buckets.%s.check_then_write accepts the risk; see docs/stores.md", ref.Bucket)
}

// chooseCondition picks a condition that the bucket is known to honour.
func (w *write) chooseCondition(ctx context.Context) (err error) {
	w.basics, err = w.bucket.basics.get(ctx, w.ref, func(ctx context.Context) (basics, bool, error) {
		found, err := w.probeBasics(ctx, w.ref)
		return found, found.createOnly, err
	})
	if err != nil {
		return err
	}
	header := "If-None-Match"
	switch {
	case w.opts.Replace != "":
		header = "If-Match"
		w.condition, err = w.ifMatch.get(ctx, w.ref, func(ctx context.Context) (condition, bool, error) {
			form, err := w.probeIfMatch(ctx)
			return form, form != unconditional, err
		})
		if err != nil {
			return err
		}
	case w.opts.Overwrite:
		return nil
	case w.basics.createOnly:
		w.condition = ifNoneMatch
	}
	if w.condition != unconditional {
		return nil
	}
	if !w.checkThenWrite {
		return unsafeBucket(w.ref, header)
	}
	w.condition = lookFirst
	return nil
}

// canSendParts reports whether the write's condition also holds when it completes a multipart upload.
func (w *write) canSendParts(ctx context.Context) (bool, error) {
	if w.condition == unconditional || w.condition == lookFirst {
		return true, nil
	}
	known := &w.multipartReplace
	if w.condition == ifNoneMatch {
		known = &w.multipartCreate
	}
	return known.get(ctx, w.ref, func(ctx context.Context) (bool, bool, error) {
		honoured, err := w.probeMultipart(ctx)
		return honoured, honoured, err
	})
}

// noticeVersioning has a bucket probed again once it starts to keep versions, at which point Ceph
// stops honouring conditions.
func (w *write) noticeVersioning(stored minio.UploadInfo) {
	if hasVersion(stored) && !w.basics.versioned {
		w.bucket.basics.forget()
		w.ifMatch.forget()
		w.multipartCreate.forget()
		w.multipartReplace.forget()
	}
}

func hasVersion(stored minio.UploadInfo) bool {
	return stored.VersionID != "" && stored.VersionID != "null"
}
