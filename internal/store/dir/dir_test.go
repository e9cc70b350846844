package dir_test

import (
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/dir"
	"github.com/signmill/signmill/internal/store/storetest"
	"github.com/signmill/signmill/internal/testkit/must"
)

// rig is a store in a home folder. People share home/docs, which holds two tenants' folders and the log.
type rig struct {
	*dir.Store
	home string
}

func newRig(home string) rig {
	r := rig{home: home}
	must.Do(os.MkdirAll(r.path("docs"), 0o755))
	r.Store = dir.New(store.Folders{
		Shared: []store.Ref{r.ref("docs/"), r.ref("unmounted/")},
		Own:    []store.Ref{r.ref("staging/"), r.ref("docs/log/")},
		Inner:  []store.Ref{r.ref("docs/acme/"), r.ref("docs/globex/")},
		State:  r.path("state/.signmill"),
	})
	return r
}

func (r rig) path(name string) string   { return filepath.Join(r.home, name) }
func (r rig) ref(name string) store.Ref { return store.FileRef(r.home).Join(name) }

// save writes a file as another program would.
func (r rig) save(name, text string) {
	must.Do(os.MkdirAll(filepath.Dir(r.path(name)), 0o755))
	must.Do(os.WriteFile(r.path(name), []byte(text), 0o644))
}

// files lists everything but folders under a folder, hidden files too.
func (r rig) files(folder string) (names []string) {
	_ = filepath.WalkDir(r.path(folder), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && entry.Name() != "lock" {
			names = append(names, must.Get(filepath.Rel(r.path(folder), path)))
		}
		return nil
	})
	return names
}

func byJob(id string) store.CreateOptions {
	return store.CreateOptions{Metadata: map[string]string{"job": id}}
}

func TestSuite(t *testing.T) {
	for _, kind := range []string{"disk", "share", "behind a link"} {
		t.Run(kind, func(t *testing.T) {
			home := t.TempDir()
			if kind == "behind a link" { // which rules out the short cut
				must.Succeed(t, os.Symlink(t.TempDir(), filepath.Join(home, "link")))
				home = filepath.Join(home, "link")
			}
			r := newRig(home)
			if kind == "share" {
				r.AsOnAShare()
			}
			storetest.Run(t, r, r.ref("docs/"))
			for _, name := range r.files("docs") {
				if store.IsReserved(filepath.Base(name)) {
					t.Errorf("%s was left among the documents", name)
				}
			}
			// Only the winners of the suite's races still have metadata.
			if records := r.files("state"); len(records) != 5 {
				t.Errorf("there are %d records", len(records))
			}
		})
	}
}

func TestAFileThatIsEditedInPlaceIsAnotherVersion(t *testing.T) {
	r, ctx := newRig(t.TempDir()), t.Context()
	must.Succeed(t, storetest.Write(ctx, r, r.ref("docs/a"), make([]byte, storetest.Large), byJob("1")))
	reader := must.Get(r.Open(ctx, r.ref("docs/a"), ""))
	defer reader.Close()

	file := must.Get(os.OpenFile(r.path("docs/a"), os.O_WRONLY, 0))
	must.Get(file.WriteString("999"))
	must.Succeed(t, file.Close())
	if edited := must.Get(r.Stat(ctx, r.ref("docs/a"))); edited.Metadata != nil {
		t.Errorf("the edited file still has the metadata %v", edited.Metadata)
	}

	// As cp -p does, the editor puts the old time back.
	must.Succeed(t, os.Chtimes(r.path("docs/a"), time.Time{}, reader.Object().Modified))
	_, err := reader.ReadAt(make([]byte, 3), 0)
	must.Code(t, err, fault.SourceChanged)
	_, err = r.Open(ctx, r.ref("docs/a"), reader.Object().ETag)
	must.Code(t, err, fault.SourceChanged)
}

func TestMissingFolders(t *testing.T) {
	r, ctx := newRig(t.TempDir()), t.Context()
	ref := r.ref("unmounted/a")
	_, err := r.Stat(ctx, ref)
	must.Code(t, err, fault.BucketNotFound)
	must.Code(t, r.Put(ctx, ref, nil, store.CreateOptions{}), fault.BucketNotFound)
	must.Code(t, r.Check(ctx, ref), fault.BucketNotFound)
	must.Code(t, r.Probe(ctx, r.ref("unmounted/")), fault.BucketNotFound)
	for _, err = range r.List(ctx, r.ref("unmounted/"), "") {
	}
	must.Code(t, err, fault.BucketNotFound)

	// Signmill's own folders and a tenant's are made when they are needed, but not by a probe.
	must.Succeed(t, r.Check(ctx, r.ref("staging/")))
	must.Succeed(t, r.Probe(ctx, r.ref("docs/acme/out/")))
	if entries := must.Get(os.ReadDir(r.path("docs"))); len(entries) > 0 {
		t.Errorf("the probe left %v", entries)
	}
	must.Succeed(t, r.Put(ctx, r.ref("staging/a"), nil, store.CreateOptions{}))
	must.Succeed(t, r.Put(ctx, r.ref("docs/acme/out/a"), nil, store.CreateOptions{}))
}

// These can never work, so they must fail rather than wait as for an outage.
func TestImpossibleNames(t *testing.T) {
	r := newRig(t.TempDir())
	r.save("docs/folder/file", "x")
	for _, name := range []string{"docs/folder", "docs/folder/", "docs/folder/file/a", "docs/" + string(slices.Repeat([]byte("x"), 300))} {
		for _, opts := range []store.CreateOptions{byJob("1"), {Overwrite: true}} {
			must.Code(t, r.Put(t.Context(), r.ref(name), []byte("y"), opts), fault.InvalidRequest)
		}
	}
	if left := slices.Concat(r.files("docs"), r.files("state")); len(left) != 1 {
		t.Errorf("there are %q", left)
	}
}

func TestEmptyStagingFoldersGoWhileOthersWrite(t *testing.T) {
	r, ctx := newRig(t.TempDir()), t.Context()
	var writers sync.WaitGroup
	for i := range 4 {
		writers.Go(func() {
			ref := r.ref("staging/a/b/" + strconv.Itoa(i))
			for range 30 {
				if err := r.Put(ctx, ref, []byte("x"), store.CreateOptions{}); err != nil {
					t.Error(err)
				}
				if err := r.Delete(ctx, ref); err != nil {
					t.Error(err)
				}
			}
		})
	}
	writers.Wait()
	if entries := must.Get(os.ReadDir(r.path("staging"))); len(entries) > 0 {
		t.Errorf("staging still has %v", entries)
	}
}

func TestSweep(t *testing.T) {
	r, ctx := newRig(t.TempDir()), t.Context()
	must.Succeed(t, os.Mkdir(r.path("unmounted"), 0o755))
	for _, name := range []string{"docs/kept", "docs/moved", "docs/edited", "unmounted/away"} {
		must.Succeed(t, r.Put(ctx, r.ref(name), []byte("x"), byJob("1")))
	}
	must.Succeed(t, os.Remove(r.path("docs/moved")))
	r.save("docs/edited", "other")
	r.save("docs/sub/.signmill-old.tmp", "")
	r.save("docs/sub/.signmill-new.tmp", "")
	ageRecords := func(days time.Duration) {
		for _, name := range r.files("state") {
			must.Succeed(t, os.Chtimes(r.path("state/"+name), time.Time{}, time.Now().Add(-days*24*time.Hour)))
		}
	}
	ageRecords(3) // a missing file may be on a share that was not mounted over a weekend
	must.Succeed(t, r.Sweep(ctx))
	if records := r.files("state"); len(records) != 4 {
		t.Fatalf("%d young records are left", len(records))
	}

	old := time.Now().Add(-25 * time.Hour)
	must.Succeed(t, os.Chtimes(r.path("docs/sub/.signmill-old.tmp"), old, old))
	ageRecords(15)
	must.Succeed(t, os.Rename(r.path("unmounted"), r.path("elsewhere")))
	must.Code(t, r.Sweep(ctx), fault.BucketNotFound)
	must.Succeed(t, os.Rename(r.path("elsewhere"), r.path("unmounted")))
	for _, name := range []string{"docs/kept", "unmounted/away"} {
		if must.Get(r.Stat(ctx, r.ref(name))).Metadata["job"] != "1" {
			t.Errorf("%s lost its metadata", name)
		}
	}
	if records, drafts := r.files("state"), r.files("docs/sub"); len(records) != 2 || !slices.Equal(drafts, []string{".signmill-new.tmp"}) {
		t.Errorf("left are the records %q and the drafts %q", records, drafts)
	}
}
