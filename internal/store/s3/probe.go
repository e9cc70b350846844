package s3

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"net/http"
	"path"
	"slices"

	"github.com/minio/minio-go/v7"

	"github.com/signmill/signmill/internal/store"
)

// The names of probes' objects start with these. Logs still hold some of the earlier kind.
const (
	probePrefix        = store.ReservedPrefix + "-probe-"
	earlierProbePrefix = ".probe-"
)

// basics is what every write needs to know about its bucket.
type basics struct {
	createOnly bool // a PUT honours If-None-Match
	checksCRC  bool // a body with a wrong CRC32C is refused
	versioned  bool
}

// probe is a small object on which a bucket's habits are tried. It lies beside the object that is
// about to be written, since a policy may allow no other prefix.
type probe struct {
	write
	folder   store.Ref
	etag     string   // of its current version
	versions []string // to delete
}

func (b *bucket) newProbe(beside store.Ref, known basics) *probe {
	folder, ref := beside, probesFor(beside)
	folder.Key, _ = path.Split(beside.Key)
	ref.Key += rand.Text()[:16]
	return &probe{write: write{bucket: b, ref: ref, basics: known}, folder: folder}
}

// probesFor returns how the keys of an object's probes start, so that an upload which a crash has
// left can be found.
func probesFor(object store.Ref) store.Ref {
	folder, name := path.Split(object.Key)
	return store.Ref{Bucket: object.Bucket, Key: fmt.Sprintf("%s%s%.4x-", folder, probePrefix, sha256.Sum256([]byte(name)))}
}

// outcome is how a store answered a conditional write.
type outcome int

const (
	stored      outcome = iota
	conflict            // 412 Precondition Failed
	unsupported         // a refusal of the request's form
)

// record sorts an answer. Any other failure, such as a lack of permission, is an error.
func (p *probe) record(ctx context.Context, info minio.UploadInfo, err error) (outcome, error) {
	if err == nil {
		p.etag = info.ETag
		if hasVersion(info) {
			p.versions = append(p.versions, info.VersionID)
		}
		return stored, nil
	}
	answer := minio.ToErrorResponse(err)
	if answer.Code == minio.PreconditionFailed || answer.StatusCode == http.StatusPreconditionFailed {
		return conflict, nil
	}
	if answer.StatusCode == http.StatusNotImplemented || answer.StatusCode == http.StatusBadRequest && !isPassingRefusal(answer) {
		return unsupported, nil
	}
	return 0, explain(ctx, p.folder, err)
}

// try makes a PUT with a condition. Each has other bytes, and so gets another ETag.
func (p *probe) try(ctx context.Context, c condition, etag string) (outcome, error) {
	content, _ := p.newBody([]byte(rand.Text()), p.basics.checksCRC, p.needsMD5())
	p.condition, p.opts.Replace = c, etag
	info, err := p.send(ctx, content)
	return p.record(ctx, info, err)
}

// create makes the probe's object by whichever PUT the store takes. A conditional one comes first,
// since a bucket's policy may allow no other.
func (p *probe) create(ctx context.Context) error {
	result, err := p.try(ctx, ifNoneMatch, "")
	if err != nil || result == stored {
		return err
	}
	if result == conflict { // the first attempt arrived, and only its answer was lost
		there, err := p.stat(ctx, p.ref)
		p.etag = there.ETag
		return err
	}
	content, _ := p.newBody([]byte(rand.Text()), p.basics.checksCRC, p.needsMD5())
	p.condition = unconditional
	info, err := p.send(ctx, content)
	if err != nil {
		return explain(ctx, p.folder, err)
	}
	_, err = p.record(ctx, info, nil)
	return err
}

// remove deletes the object with all its versions, where that is allowed. An audit bucket rightly
// forbids it, and listings leave out what stays.
func (p *probe) remove(ctx context.Context) {
	removed := len(p.versions) > 0
	for _, version := range slices.Backward(p.versions) {
		if p.core.RemoveObject(ctx, p.ref.Bucket, p.ref.Key, minio.RemoveObjectOptions{VersionID: version}) != nil {
			removed = false
		}
	}
	if !removed && p.etag != "" {
		_ = p.core.RemoveObject(ctx, p.ref.Bucket, p.ref.Key, minio.RemoveObjectOptions{})
	}
}

// probeBasics makes three PUTs: one with a wrong CRC, one that creates the object, and one that
// must not replace it.
func (b *bucket) probeBasics(ctx context.Context, beside store.Ref) (basics, error) {
	p := b.newProbe(beside, basics{})
	defer p.remove(ctx)

	damaged, _ := b.newBody([]byte("probe"), false, false)
	damaged.crc32c = "AAAAAA=="
	p.condition = ifNoneMatch
	info, err := p.send(ctx, damaged)
	status := minio.ToErrorResponse(err).StatusCode
	if err != nil && status == 0 {
		return basics{}, explain(ctx, p.folder, err)
	}
	if err == nil {
		_, _ = p.record(ctx, info, nil) // a success is no error
	} else {
		p.basics.checksCRC = status == http.StatusBadRequest
		err = p.create(ctx)
	}
	if err != nil && p.basics.checksCRC { // it may be the header that is refused, and not its value
		p.basics.checksCRC = false
		err = p.create(ctx)
	}
	if err != nil {
		return basics{}, err
	}

	result, err := p.try(ctx, ifNoneMatch, "")
	p.basics.createOnly = result == conflict
	p.basics.versioned = len(p.versions) > 0
	return p.basics, err
}

// wrongETag has the form of an ETag, and is that of no probe.
const wrongETag = "00000000000000000000000000000000"

// probeIfMatch returns the form of If-Match with which the right ETag passes and a wrong one does
// not, or unconditional if there is none.
func (w *write) probeIfMatch(ctx context.Context) (condition, error) {
	p := w.newProbe(w.ref, w.basics)
	defer p.remove(ctx)
	if err := p.create(ctx); err != nil {
		return unconditional, err
	}
	for _, form := range []condition{ifMatchQuoted, ifMatchBare} {
		honoured, err := p.honours(ctx, form, p.try)
		if honoured || err != nil {
			return form, err
		}
	}
	return unconditional, nil
}

// honours reports whether a condition stops the write that it should, and only that one.
func (p *probe) honours(ctx context.Context, c condition, try func(context.Context, condition, string) (outcome, error)) (bool, error) {
	result, err := try(ctx, c, wrongETag)
	if err != nil || result != conflict || c == ifNoneMatch {
		return result == conflict, err
	}
	before := p.etag
	result, err = try(ctx, c, before)
	if err != nil || result != conflict {
		return result == stored, err
	}
	// If the write arrived and its answer was lost, the conflict is with itself.
	there, err := p.stat(ctx, p.ref)
	return there.ETag != before, err
}

// probeMultipart reports whether the write's condition is honoured by CompleteMultipartUpload.
func (w *write) probeMultipart(ctx context.Context) (bool, error) {
	p := w.newProbe(w.ref, w.basics)
	defer p.remove(ctx)
	if err := p.create(ctx); err != nil {
		return false, err
	}
	return p.honours(ctx, w.condition, p.tryMultipart)
}

// tryMultipart is try with an upload of one part.
func (p *probe) tryMultipart(ctx context.Context, c condition, etag string) (outcome, error) {
	p.condition, p.opts.Replace = c, etag
	id, err := p.beginUpload(ctx, false)
	if err != nil {
		return 0, err
	}
	part := minio.CompletePart{PartNumber: 1}
	err = p.sendPart(ctx, id, &part, []byte(rand.Text()), false)
	var info minio.UploadInfo
	if err == nil {
		info, err = p.complete(ctx, id, []minio.CompletePart{part})
	}
	if err != nil {
		p.abortUpload(ctx, id)
	}
	return p.record(ctx, info, err)
}
