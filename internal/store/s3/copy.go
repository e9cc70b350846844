package s3

import (
	"context"
	"errors"
	"net"

	"github.com/minio/minio-go/v7"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
)

const (
	copyPartSize = 32 << 20
	maxCopyParts = 2000
)

// pass takes bytes of [CreateOptions.StartsWith], up to the end of a part, which the store copies
// meanwhile.
func (w *Writer) pass(p []byte) (int, error) {
	source, start := *w.opts.StartsWith, w.passed
	if start == w.copying {
		end := start + max(copyPartSize, source.Size/maxCopyParts)
		if source.Size-end < minPartSize {
			end = source.Size
		}
		err := w.addPart(func(ctx context.Context, part *minio.CompletePart) (err error) {
			*part, err = w.copyPart(ctx, source, part.PartNumber, start, end)
			// A copy that went unanswered could still land, on top of the part that replaces it.
			if _, unanswered := errors.AsType[net.Error](err); start == 0 && !unanswered && ctx.Err() == nil && fault.CodeOf(err) != fault.SourceChanged {
				return nil
			}
			return err
		})
		// No byte is let go before the first part is copied, so a store that cannot copy is sent them.
		if err == nil && start == 0 {
			err = w.awaitParts()
			if err == nil && w.parts[0].ETag == "" {
				w.opts.StartsWith, w.parts = nil, nil
				return 0, nil
			}
		}
		if err != nil {
			return 0, err
		}
		w.copying = end
	}
	n := min(int64(len(p)), w.copying-start)
	w.passed += n
	if w.passed < source.Size {
		return int(n), nil
	}
	w.opts.StartsWith = nil
	// The store is not relied on to honour the copies' condition.
	if err := w.awaitParts(); err != nil {
		return 0, err
	}
	now, err := w.store.Stat(w.ctx, source.Ref)
	if err == nil && now.ETag != source.ETag {
		err = store.Changed(source.Ref)
	} else if err == nil && !now.Modified.Equal(source.Modified) { // an ETag can be an MD5, which can be made to collide
		err = fault.New(fault.StoreUnavailable, "%s was written again while it was being copied", source.Ref)
	}
	return int(n), err
}

func (w *Writer) copyPart(ctx context.Context, source store.Object, number int, start, end int64) (minio.CompletePart, error) {
	part, err := w.store.core.CopyObjectPart(ctx, source.Ref.Bucket, source.Ref.Key, w.ref.Bucket, w.ref.Key, w.uploadID, number, start, end-start,
		map[string]string{"X-Amz-Copy-Source-If-Match": `"` + source.ETag + `"`})
	if err == nil && part.ETag == "" { // S3 can fail after it has answered 200
		err = errors.New("it did not finish copying a part")
	}
	return minio.CompletePart{PartNumber: number, ETag: part.ETag}, explain(ctx, source.Ref, err)
}
