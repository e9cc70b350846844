package auditlog

import (
	"context"
	"fmt"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
)

// IsDerived reports whether a file belongs to the index of the log under prefix. The index can be
// rebuilt, so its files are not locked, and may be deleted.
func IsDerived(prefix, file store.Ref) bool { return prefix.Join("index/").Holds(file) }

// CheckVersions fails with fault.LogDamaged if a file of the log under prefix has been deleted or
// replaced in a bucket that keeps versions. Object Lock prevents neither: it only keeps the first
// version from being removed.
//
// It fails with fault.AccessDenied if the credentials may not list versions.
func CheckVersions(ctx context.Context, s store.Store, prefix store.Ref) error {
	return checkVersions(ctx, s, prefix, "")
}

// CheckEnd is CheckVersions for the segment that would be written next, in a few requests. If that
// one is hidden, a create-only write succeeds, and forks the log.
func CheckEnd(ctx context.Context, s store.Store, prefix store.Ref) error {
	head, err := audit.Open(New(s, prefix)).Head(ctx)
	if err != nil {
		return err
	}
	return checkVersions(ctx, s, prefix, fmt.Sprintf("segments/%015d", head.Entries))
}

// checkVersions looks at the files whose names begin with start.
func checkVersions(ctx context.Context, s store.Store, prefix store.Ref, start string) error {
	var first store.Alteration
	count := 0
	for found, err := range store.Alterations(ctx, s, prefix.Join(start)) {
		if fault.CodeOf(err) == fault.AccessDenied {
			return fault.New(fault.AccessDenied, "the log's earlier versions cannot be read, so a deleted file would go unnoticed: %w", err).
				WithHint("allow s3:GetBucketVersioning, s3:ListBucketVersions and s3:GetObjectVersion on the log's bucket")
		}
		if err != nil {
			return err
		}
		if IsDerived(prefix, found.Ref) {
			continue
		}
		if count == 0 {
			first = found
		}
		count++
	}
	if count == 0 {
		return nil
	}
	const hint = "find out who did it; then remove the delete markers and later versions, which brings the first ones back"
	if count == 1 {
		return fault.New(fault.LogDamaged, "%s", first).WithHint(hint)
	}
	return fault.New(fault.LogDamaged, "%s, and %d more of the log's files were deleted or replaced", first, count-1).WithHint(hint)
}
