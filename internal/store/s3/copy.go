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

// partCopy is the state of an upload whose first parts the store copies from
// [store.CreateOptions.StartsWith]. The caller still writes those bytes, and they are dropped.
type partCopy struct {
	active    bool
	source    store.Object
	end       int64 // of the copied bytes
	requested int64 // how many the store has been asked to copy
	skipped   int64 // how many the caller has written
}

// planCopy divides the source into parts of one size. The few bytes that are left over are sent
// with what follows them.
func (u *partUpload) planCopy(source store.Object) {
	parts := min((source.Size+copyPartSize-1)/copyPartSize, maxCopyParts)
	u.partSize = source.Size / parts
	u.copy = partCopy{active: true, source: source, end: parts * u.partSize}
	u.withCRC = false // not every store gives a copied part a CRC
}

// skipCopied drops bytes that the store copies, up to the end of a part.
func (u *partUpload) skipCopied(p []byte) (int, error) {
	c := &u.copy
	if c.skipped == c.requested {
		if err := u.copyNextPart(); err != nil || !c.active {
			return 0, err
		}
	}
	n := min(int64(len(p)), c.requested-c.skipped)
	c.skipped += n
	if c.skipped < c.end {
		return int(n), nil
	}
	c.active = false
	return int(n), u.confirmCopy()
}

// copyNextPart has the store copy a part. It waits for the first, before any byte is dropped, so
// that a store which cannot copy is sent the bytes instead.
func (u *partUpload) copyNextPart() error {
	start := u.copy.requested
	u.copy.requested += u.partSize
	err := u.addPart(func(ctx context.Context, part *minio.CompletePart) error {
		err := u.copyPart(ctx, part, start)
		// A copy that went unanswered could still arrive, on top of the part that replaces it.
		_, unanswered := errors.AsType[net.Error](err)
		if start == 0 && !unanswered && ctx.Err() == nil && fault.CodeOf(err) != fault.SourceChanged {
			return nil // the part has no ETag if it failed
		}
		return err
	})
	if err != nil || start > 0 {
		return err
	}
	if err := u.awaitParts(); err != nil {
		return err
	}
	if u.parts[0].ETag == "" {
		u.copy.active, u.parts = false, nil
		u.partSize = u.sentPartSize()
	}
	return nil
}

func (u *partUpload) copyPart(ctx context.Context, part *minio.CompletePart, start int64) error {
	from := u.copy.source
	copied, err := u.core.CopyObjectPart(ctx, from.Ref.Bucket, from.Ref.Key, u.ref.Bucket, u.ref.Key, u.id, part.PartNumber, start, u.partSize,
		map[string]string{"X-Amz-Copy-Source-If-Match": `"` + from.ETag + `"`})
	if err != nil {
		return explain(ctx, from.Ref, err)
	}
	if copied.ETag == "" { // S3 can fail after it has answered 200
		return unavailable(from.Ref, errors.New("it did not finish copying a part"))
	}
	part.ETag = copied.ETag
	return nil
}

// confirmCopy checks that the source is still the same, as not every store honours a copy's condition.
func (u *partUpload) confirmCopy() error {
	if err := u.awaitParts(); err != nil {
		return err
	}
	source := u.copy.source
	now, err := u.store.Stat(u.ctx, source.Ref)
	switch {
	case err != nil:
		return err
	case now.ETag != source.ETag:
		return store.Changed(source.Ref)
	case !now.Modified.Equal(source.Modified): // an ETag can be an MD5, which can be made to collide
		return fault.New(fault.StoreUnavailable, "%s was written again while it was being copied", source.Ref)
	}
	return nil
}
