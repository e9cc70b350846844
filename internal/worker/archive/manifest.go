package archive

import (
	"cmp"
	"context"
	"crypto"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/store"
)

const manifestVersion = 1

// Manifest names the file that lists what one run changed. It is JSON Lines: a header that holds
// the digest of the manifest before, then a row for each record.
type Manifest struct {
	Ref     store.Ref
	SHA256  string
	Written time.Time

	number int
}

type header struct {
	Version     int    `json:"signmill_archive"`
	Source      string `json:"source"`
	Destination string `json:"destination"`
	Previous    string `json:"previous,omitempty"`

	Written time.Time `json:"written,omitzero"` // a restored copy has another date in the store
}

type row struct {
	Name    string    `json:"name"`
	ETag    string    `json:"etag,omitempty"`
	Hash    string    `json:"hash"`
	Digest  string    `json:"digest,omitempty"` // the object's
	Record  string    `json:"record_sha256"`
	Expires time.Time `json:"expires"`
}

// readManifests learns what earlier runs did, and raises the run's hash to the strongest they used.
func (r *Run) readManifests(ctx context.Context) error {
	r.known = map[string]row{}
	for object, err := range r.Store.List(ctx, r.Manifests, "") {
		if err != nil {
			return err
		}
		if err := r.readManifest(ctx, object); err != nil {
			return fmt.Errorf("%s: %w", object.Ref, fault.Or(fault.MalformedDocument, err))
		}
	}
	return nil
}

func (r *Run) readManifest(ctx context.Context, object store.Object) error {
	file, err := r.Store.Open(ctx, object.Ref, object.ETag)
	if err != nil {
		return err
	}
	defer file.Close()
	digest := sha256.New()
	lines := json.NewDecoder(io.TeeReader(formats.Stream(file), digest))
	var h header
	if err := lines.Decode(&h); err != nil {
		return err
	} else if h.Version > manifestVersion {
		return fault.New(fault.NewerFormat, "it has version %d, and this release reads up to %d", h.Version, manifestVersion).WithHint("upgrade the workers")
	}
	for {
		var next row
		if err := lines.Decode(&next); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
		r.known[next.Name] = next
		for _, hash := range []crypto.Hash{crypto.SHA384, crypto.SHA512} {
			if next.Hash == hash.String() && hash.Size() > r.Hash.Size() {
				r.Hash = hash
			}
		}
	}
	number, err := strconv.Atoi(strings.TrimSuffix(path.Base(object.Ref.Key), ".jsonl"))
	r.outcome.Manifest = Manifest{object.Ref, hex.EncodeToString(digest.Sum(nil)), cmp.Or(h.Written, object.Modified), number}
	return err
}

func (r *Run) writeManifest(ctx context.Context) error {
	if len(r.changes) == 0 {
		return nil
	}
	slices.SortFunc(r.changes, func(a, b row) int { return cmp.Compare(a.Name, b.Name) })
	last, now := r.outcome.Manifest, time.Now().UTC()
	ref := r.Manifests.Join(fmt.Sprintf("%09d.jsonl", last.number+1))
	file := r.Store.Create(ctx, ref, store.CreateOptions{ContentType: "application/jsonl", SizeHint: int64(300 * len(r.changes))})
	defer file.Abort()
	digest := sha256.New()
	lines := json.NewEncoder(io.MultiWriter(file, digest))
	err := lines.Encode(header{manifestVersion, r.Source.String(), r.Destination.String(), last.SHA256, now})
	for _, change := range r.changes {
		err = cmp.Or(err, lines.Encode(change))
	}
	if err == nil {
		err = file.Commit()
	}
	if fault.CodeOf(err) == fault.DestinationExists {
		return fault.New(fault.StoreUnavailable, "%s was written while the run went on", ref)
	}
	r.outcome.Manifest = Manifest{ref, hex.EncodeToString(digest.Sum(nil)), now, last.number + 1}
	return err
}
