package faults

import (
	"crypto/rand"
	"os"
	"strings"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/dir"
)

// storeKind is where a rig keeps its documents and its log.
type storeKind string

const (
	inS3      storeKind = "s3"
	inFolders storeKind = "folders"
)

// makeStore gives the rig a new, empty bucket or folder.
func (r *rig) makeStore(kind storeKind) {
	switch kind {
	case inS3:
		r.store, r.root = r.s3.Store, store.Ref{Bucket: strings.ToLower(rand.Text())}
		r.ok(r.s3.Store.MakeBucket(r.ctx, r.root.Bucket))
	case inFolders:
		r.root = store.FileRef(r.TempDir() + "/")
		for _, folder := range r.folders() {
			r.ok(os.Mkdir(folder, 0o700))
		}
		settings := config.Config{Folders: r.folders(), Audit: config.Audit{Location: r.ref("log/").String()}}
		r.store = dir.New(settings.NamedFolders())
	default:
		r.Fatalf("the stores are %s and %s, not %s", inS3, inFolders, kind)
	}
}

// folders returns the paths of those that hold documents.
func (r *rig) folders() []string {
	return []string{r.ref("in").Path(), r.ref("folder").Path(), r.ref("out").Path()}
}

// ref returns what a key below the rig's root names, and key does the reverse.
func (r *rig) ref(key string) store.Ref { return r.root.Join(key) }

func (r *rig) key(ref store.Ref) string { return strings.TrimPrefix(ref.Key, r.root.Key) }

// canTrap reports whether the rig's programs make requests of a trap's kind.
func (r *rig) canTrap(on string) bool {
	return !r.root.IsFile() || !strings.HasPrefix(on, "^P") // a PUT or a POST
}

// either returns the pattern for the rig's store.
func (r *rig) either(inS3, inFolders string) string {
	if r.root.IsFile() {
		return inFolders
	}
	return inS3
}
