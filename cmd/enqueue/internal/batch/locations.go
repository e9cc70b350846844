package batch

import (
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/signmill/signmill/internal/store"
)

// remote reports whether a location is a store's URL rather than a local path.
func remote(location string) bool { return store.IsURL(location) }

func absolute(location string) string {
	if remote(location) {
		return location
	}
	abs, err := filepath.Abs(location)
	if err != nil {
		return location
	}
	return abs
}

// sameLocation reports whether two names lead to one file, folder or prefix.
func sameLocation(a, b string) bool {
	if remote(a) || remote(b) {
		return strings.TrimSuffix(a, "/") == strings.TrimSuffix(b, "/")
	}
	first, err := os.Stat(a)
	if err != nil {
		return false
	}
	second, err := os.Stat(b)
	return err == nil && os.SameFile(first, second)
}

func exists(file string) bool {
	_, err := os.Stat(file)
	return err == nil
}

func isFolder(location string) bool {
	if remote(location) {
		return strings.HasSuffix(location, "/")
	}
	info, err := os.Stat(location)
	return err == nil && info.IsDir()
}

// Downloads reports whether a tenant's outputs reach a destination only through this command.
func (r *Run) Downloads(tenant, destination string) bool {
	_, direct := r.destinationURL(tenant, destination)
	return !direct
}

// sourceURL returns the URL by which a tenant's job can read a location where it lies, if it can.
// asFolder says that a folder is wanted as a whole.
func (r *Run) sourceURL(tenant, location string, asFolder bool) (url string, ok bool) {
	if remote(location) {
		return location, true
	}
	ref, ok := r.inNamedFolder(location)
	if !ok || tenant != "" && r.Config.MayRead(tenant, ref) != nil {
		return "", false
	}
	if asFolder && isFolder(location) {
		ref = ref.Join("")
	}
	return ref.String(), true
}

// destinationURL returns the URL by which a tenant's job can write to a folder itself, if it can.
func (r *Run) destinationURL(tenant, location string) (url string, ok bool) {
	if location == "" || remote(location) {
		return location, true
	}
	ref, ok := r.inNamedFolder(location)
	ref = ref.Join("")
	if !ok || tenant != "" && r.Config.MayWrite(tenant, ref) != nil {
		return "", false
	}
	return ref.String(), true
}

// inNamedFolder returns the ref of a local path that lies in one of the config's folders, even if
// the path spells that folder differently, as through a link.
//
// Links below the folder are not resolved. Anyone who can write there can make one, so the store
// must see it, and refuse it if it leads out.
func (r *Run) inNamedFolder(local string) (store.Ref, bool) {
	r.foldersOnce.Do(func() { r.folders = r.Config.NamedFolders() })
	abs := absolute(local)
	ref := store.FileRef(abs)
	if _, found := r.folders.Innermost(ref); found {
		return ref, true
	}
	named := slices.Concat(r.folders.Shared, r.folders.Inner)
	if len(named) == 0 {
		return store.Ref{}, false
	}
	for ancestor := abs; ancestor != filepath.Dir(ancestor); ancestor = filepath.Dir(ancestor) {
		for _, folder := range named {
			if sameLocation(ancestor, folder.Path()) {
				return store.FileRef(filepath.Join(folder.Path(), abs[len(ancestor):])), true
			}
		}
	}
	return store.Ref{}, false
}
