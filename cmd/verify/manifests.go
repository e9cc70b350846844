package main

import (
	"os"
	"path/filepath"

	"github.com/signmill/signmill/internal/catalog"
)

// manifestOf returns the manifest that signs a folder as a whole. One beside the folder, with the
// folder's name and the format's suffix, comes before one inside it.
func manifestOf(folder string) (name string, ok bool) {
	for _, format := range catalog.WithManifest() {
		for _, name := range []string{filepath.Clean(folder) + format.Suffix, filepath.Join(folder, format.Manifest())} {
			if info, err := os.Stat(name); err == nil && !info.IsDir() {
				return name, true
			}
		}
	}
	return "", false
}

// withFolder points a manifest at the folder that it describes, if it describes one.
func (f finder) withFolder(in input) input {
	format, _, _ := catalog.BySuffix(in.name)
	if format.Manifest() == "" || in.required {
		return in
	}
	switch info, err := os.Stat(in.payload); {
	case err == nil && info.IsDir():
		in.folder = in.payload
	case err == nil: // the manifest describes one document
	case catalog.IsManifest(in.name):
		in.folder = filepath.Dir(in.payload)
	case f.payloadDir:
		in.folder = f.payload
	}
	if in.folder != "" {
		in.payload = ""
	}
	return in
}
