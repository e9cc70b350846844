package archive

import (
	"context"
	"crypto"
	"encoding/hex"
	"hash"
	"io"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/manifest"
)

const changedMeanwhile = "some objects changed during the run; the next run takes them"

// examine reads an object and its record, and adds to the batch what they need.
func (r *Run) examine(ctx context.Context, t *task) error {
	if t.ETag == "" {
		return r.examineGone(ctx, t)
	}
	var old stored
	former := r.Hash
	if t.HasRecord {
		var err error
		old, err = r.read(ctx, t.Name, "")
		if err != nil {
			return err
		}
		t.Replace, former = old.etag, old.Hash()
		if t.asKnown() && t.Known.Record == sum(old.data) && former == r.Hash {
			t.Digest = t.knownDigest(former)
			return r.keep(ctx, t, old)
		}
	}
	digests, err := r.digests(ctx, t, r.Hash, former, t.Known.HashFunc())
	if code := fault.CodeOf(err); code == fault.SourceNotFound || code == fault.SourceChanged {
		r.warn(changedMeanwhile)
		return nil
	}
	if err != nil {
		return err
	}
	t.Digest, t.Former = digests[r.Hash], digests[former]

	// Either witness shows a change, since whoever replaced the object may have replaced its record too.
	recordDiffers := t.HasRecord && !old.Covers(t.Former)
	manifestDiffers := t.Known.Digest != "" && t.Known.Digest != hex.EncodeToString(digests[t.Known.HashFunc()])
	if recordDiffers || manifestDiffers {
		r.report(changed, t.Name)
		t.State = manifest.Replaced
		if r.WriteOnce(r.Source.Join(t.Name)) {
			return r.refuse(ctx, t, old, recordDiffers)
		}
	}
	switch {
	case !t.HasRecord:
		return r.add(ctx, t, recorded, old)
	case recordDiffers:
		if err := r.supersede(ctx, t.Name, old); err != nil {
			return err
		}
		return r.add(ctx, t, recorded, old)
	case former.Size() < r.Hash.Size():
		return r.add(ctx, t, rehashed, old)
	}
	t.Digest = t.Former
	return r.keep(ctx, t, old)
}

// refuse deals with a write-once object that has changed. The manifests go on describing the
// original, and its record, if it is still there, is kept alive.
func (r *Run) refuse(ctx context.Context, t *task, old stored, originalRecord bool) error {
	t.State = manifest.Changed
	if !originalRecord {
		return r.mark(t)
	}
	t.ETag, t.Digest = "", t.knownDigest(old.Hash())
	return r.keep(ctx, t, old)
}

// examineGone deals with a record, or a row in a manifest, that has no object. The record is kept
// alive, since the object may only have moved to colder storage.
func (r *Run) examineGone(ctx context.Context, t *task) error {
	if !t.isSuperseded() {
		// The listing is older than the rest, so a rival run may have recorded a new object since.
		_, err := r.Store.Stat(ctx, r.Source.Join(t.Name))
		if err == nil {
			r.warn(changedMeanwhile)
			return nil
		}
		if fault.CodeOf(err) != fault.SourceNotFound {
			return err
		}
		r.report(missing, t.Name)
		t.State = manifest.Missing
	}
	if !t.HasRecord || !r.due(t.Known.Expires) {
		return r.mark(t)
	}
	old, err := r.read(ctx, t.Name, "")
	if err != nil {
		return err
	}
	t.Replace, t.Digest = old.etag, t.knownDigest(old.Hash())
	return r.keep(ctx, t, old)
}

// mark repeats an object's row with its new state.
func (r *Run) mark(t *task) error {
	if t.HasRecord {
		r.noteExpiry(t.Known.Expires)
	}
	if t.Known.State == t.State {
		return nil
	}
	row := t.Known
	row.State = t.State
	return r.changes.add(row)
}

// knownDigest returns the object's digest from the manifests, or nil if they have none by this hash.
func (t *task) knownDigest(by crypto.Hash) []byte {
	digest, err := hex.DecodeString(t.Known.Digest)
	if err != nil || t.Known.HashFunc() != by {
		return nil
	}
	return digest
}

// supersede saves the record of an earlier version. It goes into the manifest, or the next run
// would take it for a new one.
func (r *Run) supersede(ctx context.Context, name string, old stored) error {
	name = manifest.Superseded + name + "." + sum(old.data)[:16]
	err := r.Store.Put(ctx, r.Destination.Join(name+manifest.RecordSuffix), old.data, store.CreateOptions{})
	if fault.CodeOf(err) == fault.DestinationExists {
		return nil // an earlier run put it there, and the survey has found it
	}
	if err != nil {
		return err
	}
	return r.changes.add(old.row(name))
}

// digests hashes an object with several hashes, in one reading. It skips a hash of 0.
func (r *Run) digests(ctx context.Context, t *task, with ...crypto.Hash) (map[crypto.Hash][]byte, error) {
	object, err := r.Store.Open(ctx, r.Source.Join(t.Name), t.ETag)
	if err != nil {
		return nil, err
	}
	defer object.Close()
	hashes := map[crypto.Hash]hash.Hash{}
	var writers []io.Writer
	for _, h := range with {
		if h != 0 && hashes[h] == nil {
			hashes[h] = h.New()
			writers = append(writers, hashes[h])
		}
	}
	all := io.MultiWriter(writers...)
	if data := object.Bytes(); data != nil {
		_, err = all.Write(data)
	} else {
		_, err = io.CopyBuffer(all, formats.Stream(object), make([]byte, min(object.Size()+1, 256<<10)))
	}
	digests := map[crypto.Hash][]byte{}
	for h, state := range hashes {
		digests[h] = state.Sum(nil)
	}
	return digests, err
}
